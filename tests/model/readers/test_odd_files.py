"""Files that OpenMM's readers stumble over."""

import io
import re

import formats
import mdtraj
import pytest
from jobfiles import PDB, VACUUM, energy, job
from models import plain_energy
from openmm import app

from omm_ghmc import GHMCError
from omm_ghmc.jobs.preview import preview
from omm_ghmc.model.readers.structures.formats import in_nanometers, read_structure
from omm_ghmc.model.topology import describe, with_standard_names


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_torsion_of_periodicity_0_is_a_constant(tmp_path):
    keys = formats.gromacs(tmp_path)
    edit(tmp_path / "m.itp", "1 2 3 4 1 0 8.368 3", "1 2 3 4 9 0 8.368 3\n1 2 3 4 9 0 5.0 0")
    call = job(tmp_path, keys + '\nnonbonded_method = "NoCutoff"', VACUUM)
    assert plain_energy(call.system, formats.POSITIONS) == pytest.approx(formats.energy() + 10)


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


def test_parameters_in_xplors_format_or_under_an_unknown_ending_get_a_remedy(tmp_path):
    keys = formats.charmm(tmp_path)
    (tmp_path / "m.prm").rename(tmp_path / "m.params")
    with pytest.raises(GHMCError, match="name of m.params does not say.*ending .prm"):
        job(tmp_path, keys.replace("m.prm", "m.params"), VACUUM)
    (tmp_path / "m.prm").write_text("remark butane\nbond CT CT 200.0 1.5\n NONBonded CT 0.1 3.5 0.1 3.5\n")
    with pytest.raises(GHMCError, match="m.prm has X-PLOR's parameter format"):
        job(tmp_path, keys, VACUUM)


def test_a_psf_that_cannot_be_read_is_named(tmp_path):
    keys = formats.charmm(tmp_path)
    edit(tmp_path / "m.psf", "PSF\n", " PSF\n")
    with pytest.raises(GHMCError, match="cannot use .*m.psf.*Write it again"):
        job(tmp_path, keys, VACUUM)


def test_frames_name_a_ligand_as_its_structure_does(tmp_path):
    keys = formats.gromacs(tmp_path) + '\nnonbonded_method = "NoCutoff"'
    edit(tmp_path / "m.gro", "BUT", "LIG")
    topology = job(tmp_path, keys, VACUUM).topology
    assert [residue.name for residue in with_standard_names(describe(topology, 4)).residues()] == ["LIG"]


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


def test_charmm_types_need_a_mass_record_only_if_they_are_used(tmp_path):
    keys = formats.charmm(tmp_path)
    edit(tmp_path / "m.prm", "CT 0 0 2\n", "CT 0 0 2\nCST 0 -0.05 1.5\n")
    assert energy(job(tmp_path, keys, VACUUM)) == pytest.approx(formats.energy())
    edit(tmp_path / "m.prm", "ATOMS\nMASS 1 CT 14.0 C\n", "")
    with pytest.raises(GHMCError, match="MASS record for the atom types CT. Add the topology"):
        job(tmp_path, keys, VACUUM)


@pytest.mark.parametrize("kind", ["nc", "dcd", "xtc"])
def test_a_trajectory_is_no_structure_but_a_netcdf_restart_is(tmp_path, kind):
    frame = mdtraj.load(PDB)
    frame.save(tmp_path / f"m.{kind}")
    with pytest.raises(GHMCError, match="is a trajectory.*under starts"):
        read_structure(tmp_path / f"m.{kind}")
    frame.save_netcdfrst(str(tmp_path / "restart.nc"))
    assert in_nanometers(read_structure(tmp_path / "restart.nc").positions) == pytest.approx(frame.xyz[0], abs=1e-6)


def test_check_gives_a_tilted_box_by_its_edges_and_angles(tmp_path):
    keys = formats.gromacs(tmp_path) + '\nbox = ["3 nm", "3 nm", "4 nm"]\nbox_angles = ["90 deg", "90 deg", "70 deg"]'
    lines = preview(job(tmp_path, keys, VACUUM), 1).lines
    assert lines[0].endswith("3 x 3 x 4 nm, with angles of 90, 90 and 70 deg")


def test_what_gromacs_lets_a_topology_leave_out(tmp_path):
    keys = formats.gromacs(tmp_path)
    types = (
        "[ bondtypes ]\nCT CT 1 0.15 167360\n[ angletypes ]\nCT CT CT 1 110 418.4\n"
        "[ dihedraltypes ]\nCT CT 1 0 8.368 3\n[ constrainttypes ]\nCT CT 1 0.9\nCT CT 2 0.25\n"
    )
    (tmp_path / "m.itp").write_text(types + re.sub(r" 1 (0.15|110|0 8).*", "", (tmp_path / "m.itp").read_text()))
    edit(tmp_path / "m.itp", "[ bonds ]\n1 2\n", "[ constraints ]\n1 3 2\n[ bonds ]\n1 2 ; no function\n")
    edit(tmp_path / "m.top", "1 2 yes 0.5 0.8333", "1 2")
    edit(tmp_path / "m.top", "BUT 1", "But 1")
    call = job(tmp_path, keys, VACUUM)
    assert energy(call) == pytest.approx(formats.energy())
    assert call.system.getConstraintParameters(0)[2]._value == 0.25


def test_a_missing_absolute_include_and_an_amber_trajectory_get_a_remedy(tmp_path):
    keys = formats.gromacs(tmp_path)
    edit(tmp_path / "m.top", '"m.itp"', f'"{tmp_path}/elsewhere/m.itp"')
    with pytest.raises(GHMCError, match="Make that path relative"):
        job(tmp_path, keys, VACUUM)
    mdtraj.load(PDB).save_mdcrd(str(tmp_path / "m.crd"))
    with pytest.raises(GHMCError, match="m.crd is no Amber restart file. If it is a trajectory"):
        read_structure(tmp_path / "m.crd")
