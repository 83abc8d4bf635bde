"""Files that OpenMM's readers stumble over."""

import io

import formats
import pytest
from jobfiles import PDB, VACUUM, energy, job
from models import plain_energy
from openmm import app

from omm_ghmc import GHMCError


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_torsion_of_periodicity_0_is_left_out(tmp_path):
    keys = formats.gromacs(tmp_path)
    edit(tmp_path / "m.itp", "1 2 3 4 1 0 8.368 3", "1 2 3 4 9 0 8.368 3\n1 2 3 4 9 0 5.0 0")
    call = job(tmp_path, keys + '\nnonbonded_method = "NoCutoff"', VACUUM)
    assert plain_energy(call.system, formats.POSITIONS) == pytest.approx(formats.energy())


def test_charmms_multiplicity_0_is_refused_unless_it_has_no_height(tmp_path):
    keys = formats.charmm(tmp_path)
    edit(tmp_path / "m.prm", "CT CT CT CT 2 3 0", "CT CT CT CT 2 3 0\nCT CT CT CT 0 0 0")
    assert energy(job(tmp_path, keys, VACUUM)) == pytest.approx(formats.energy())
    edit(tmp_path / "m.prm", "CT CT CT CT 0 0 0", "CT CT CT CT 1 0 0")
    with pytest.raises(GHMCError, match=r"atoms \[0, 1, 2, 3\] has multiplicity 0.*list it as an improper"):
        job(tmp_path, keys, VACUUM)


def test_a_drude_psf_is_refused_before_its_parameters_are_read(tmp_path):
    keys = formats.charmm(tmp_path)
    edit(tmp_path / "m.psf", "PSF\n", "PSF EXT CMAP DRUDE XPLOR\n")
    with pytest.raises(GHMCError, match="m.psf is for the Drude force field.*Use a fixed-charge model"):
        job(tmp_path, keys, VACUUM)


def test_an_mmcif_whose_models_differ_gets_a_remedy(tmp_path):
    pdb, text = app.PDBFile(str(PDB)), io.StringIO()
    app.PDBxFile.writeHeader(pdb.topology, text)
    for model in (1, 2):
        app.PDBxFile.writeModel(pdb.topology, pdb.positions, text, model)
    lines = text.getvalue().split("\n")
    (tmp_path / "m.cif").write_text("\n".join(lines[:-6] + lines[-5:]))
    with pytest.raises(GHMCError, match="m.cif hold different atoms.*Save the one you want alone"):
        job(tmp_path, 'structure = "m.cif"\nforcefield = "amber14-all.xml"', VACUUM)


def test_a_polarisable_prmtop_is_refused(tmp_path):
    keys = formats.amber(tmp_path)
    with (tmp_path / "m.prmtop").open("a") as file:
        file.write("%FLAG IPOL\n%FORMAT(1I8)\n       0\n")
    assert energy(job(tmp_path, keys, VACUUM)) == pytest.approx(formats.energy())
    edit(tmp_path / "m.prmtop", "(1I8)\n       0", "(1I8)\n       1")
    with pytest.raises(GHMCError, match="leaves out the polarisabilities of m.prmtop"):
        job(tmp_path, keys, VACUUM)
