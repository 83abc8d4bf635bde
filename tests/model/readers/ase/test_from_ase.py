"""ASE's atoms and files as Systems, compared with what ASE itself computes."""

import gzip
import sys

import ase.io
import numpy as np
import openmm
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixBondLengths, FixCartesian, Hookean
from calculators import Morse, dimer
from models import simulate
from openmm import unit
from scipy.spatial.transform import Rotation
from tblite.ase import TBLite

from omm_ghmc import Displacement, Distance, GHMCError, GHMCWarning, from_ase, load_system
from omm_ghmc.model.readers.settings.quantities import parse_quantity
from omm_ghmc.support.contexts.platforms import reference_context

EV = units.mol / units.kJ  # kJ/mol


def in_ev(system, positions, box=None):
    context = reference_context(system)
    if box is not None:
        context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)
    state = context.getState(energy=True, forces=True)
    return state.getPotentialEnergy()._value / EV, state.getForces(asNumpy=True)._value / (10 * EV)


def copper(kind):
    atoms = fcc111("Cu", (2, 2, 2)) if "slab" in kind else bulk("Cu") * (2, 1, 2)
    if kind == "left-handed":
        atoms.set_cell(atoms.cell[[1, 0, 2]])
    if kind == "skewed":
        atoms.set_cell([[1, 0, 0], [3, 1, 0], [-2, 5, 1]] @ atoms.cell[:])
    if kind == "turned slab":
        turn = Rotation.from_rotvec([0.3, -1.9, 0.8]).as_matrix()
        atoms = Atoms(atoms.numbers, atoms.positions @ turn, cell=atoms.cell[[0, 2, 1]] @ turn, pbc=[1, 0, 1])
    if kind == "wire":
        atoms.pbc = [False, False, True]
    if kind == "cluster":
        atoms.pbc = False
    atoms.rattle(0.1)
    atoms.calc = EMT()
    return atoms


@pytest.mark.parametrize("kind", ["primitive", "left-handed", "skewed", "slab", "turned slab", "wire", "cluster"])
def test_any_cell_gives_the_energy_the_forces_and_the_lattice_of_ase(kind):
    atoms = copper(kind)
    _, system, positions = from_ase(atoms)
    energy, forces = in_ev(system, positions)
    turn, residual = Rotation.align_vectors(10 * positions._value, atoms.positions)
    assert residual < 1e-5  # so the structure is not mirrored
    assert energy == pytest.approx(atoms.get_potential_energy(), rel=1e-6)
    assert forces == pytest.approx(turn.apply(atoms.get_forces()), abs=1e-5)
    assert system.usesPeriodicBoundaryConditions() == atoms.pbc.any()
    box = np.array([vector._value for vector in system.getDefaultPeriodicBoxVectors()])
    in_box_vectors = turn.apply(atoms.cell[atoms.pbc]) / 10 @ np.linalg.inv(box)
    assert in_box_vectors == pytest.approx(in_box_vectors.round(), abs=1e-6)
    if atoms.pbc.all():
        assert np.linalg.det(box) == pytest.approx(atoms.get_volume() / 1000)


def test_the_calculator_follows_the_box():
    atoms = copper("skewed")
    _, system, positions = from_ase(atoms)
    box = [1.03 * vector for vector in system.getDefaultPeriodicBoxVectors()]
    energy, _ = in_ev(system, 1.03 * positions, box)
    atoms.set_cell(1.03 * atoms.cell[:], scale_atoms=True)
    assert energy == pytest.approx(atoms.get_potential_energy(), rel=1e-6)


def test_tblite_gets_the_charge_and_gives_its_own_numbers():
    atoms = molecule("OH")
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_charges([-1, 0])
    _, system, positions = from_ase(atoms, calculator=lambda: TBLite(verbosity=0))
    energy, forces = in_ev(system, positions)
    atoms.calc = TBLite(verbosity=0, charge=-1)
    assert energy == pytest.approx(atoms.get_potential_energy(), rel=1e-6)
    assert forces == pytest.approx(atoms.get_forces(), abs=1e-4)


def test_the_energy_is_the_one_whose_gradient_the_forces_are():
    class Smeared(Morse):
        implemented_properties = ["energy", "free_energy", "forces"]

        def calculate(self, atoms, properties, system_changes):
            self.results = {"energy": 1.0, "free_energy": 2.0, "forces": np.zeros((2, 3))}

    assert in_ev(*from_ase(dimer(Smeared()))[1:])[0] == pytest.approx(2)
    assert in_ev(*from_ase(dimer(SumCalculator([Smeared(), Smeared()])))[1:])[0] == pytest.approx(4)


def test_each_geometry_is_one_call():
    atoms = dimer(Morse())
    simulation = simulate(from_ase(atoms), (Distance(0, 1), 0.35), steps_per_proposal=1)
    simulation.step(40)
    simulation.context.getState(energy=True, forces=True)
    assert 40 <= len(atoms.calc.seen) == len(set(atoms.calc.seen)) < 55
    assert atoms.positions[1].tolist() == [3.5, 0, 0]


def test_a_changed_parameter_is_not_answered_from_memory():
    atoms = dimer(Morse())
    _, system, positions = from_ase(atoms)
    before, _ = in_ev(system, 2 * positions)
    atoms.calc.set(depth=40)
    assert in_ev(system, 2 * positions)[0] == pytest.approx(2 * before)


def test_masses_names_and_constraints():
    atoms = molecule("CH3Cl", calculator=EMT())
    atoms.set_masses([13, 37, 2, 1, 1])
    atoms.set_constraint([FixAtoms([1]), FixCartesian([-1]), FixBondLengths([(0, 2)])])
    topology, system, _ = from_ase(atoms)
    assert [atom.name for atom in topology.atoms()] == ["C1", "Cl1", "H1", "H2", "H3"]
    assert [system.getParticleMass(i)._value for i in range(5)] == [13, 0, 2, 1, 0]
    first, second, length = system.getConstraintParameters(0)
    assert (first, second, length._value) == (0, 2, pytest.approx(atoms.get_distance(0, 2) / 10))
    assert isinstance(system.getForce(0), openmm.PythonForce)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda atoms: setattr(atoms, "calc", None), "no calculator"),
        (lambda atoms: setattr(atoms, "calc", EMT), "must be an ASE calculator"),
        (lambda atoms: setattr(atoms, "calc", SinglePointCalculator(atoms, energy=0)), "stored results"),
        (lambda atoms: atoms.set_pbc(True), "no volume"),
        (lambda atoms: atoms.set_masses([0, 1]), "FixAtoms"),
        (lambda atoms: atoms.set_constraint(FixCartesian([0], mask=(1, 1, 0))), "FixCartesian"),
        (lambda atoms: atoms.set_constraint(Hookean(0, 1, k=1, rt=1)), "Hookean"),
    ],
)
def test_atoms_that_cannot_run_are_refused(change, message):
    atoms = dimer(Morse())
    change(atoms)
    with pytest.raises(GHMCError, match=message):
        from_ase(atoms)


def test_a_slab_has_no_pressure_and_a_turned_axis_is_warned_of():
    with pytest.raises(GHMCError, match="needs a volume"):
        simulate(from_ase(copper("slab")), pressure=1)
    simulate(from_ase(copper("slab")), (Displacement(0, 7, "z"), 0.2))
    with pytest.warns(GHMCWarning, match="reads z, which is not ASE's"):
        simulate(from_ase(copper("turned slab")), (Displacement(0, 7, "z"), 0.1))


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("POSCAR", str.encode),
        ("slab@300K.xyz", str.encode),
        ("slab.xyz", lambda text: (text + "\n\n").replace("\n", "\r\n").encode("utf-8-sig")),
        ("slab.xyz", lambda text: text.encode("utf-16")),
        ("slab.xyz.gz", lambda text: gzip.compress(text.encode())),
    ],
)
def test_files_bring_their_cell_and_their_fixed_atoms(tmp_path, name, saved):
    atoms = fcc111("Cu", (2, 2, 2), vacuum=6, periodic=True)
    atoms.info.clear()
    atoms.set_constraint(FixAtoms([0, 1]))
    ase.io.write(tmp_path / "plain", atoms, format="vasp" if name == "POSCAR" else "extxyz")
    (tmp_path / name).write_bytes(saved((tmp_path / "plain").read_text()))
    options = {"asap_cutoff": True}
    _, system, positions = load_system(tmp_path / name, calculator="EMT", calculator_options=options, frozen="name Cu8")
    atoms.calc = EMT(**options)
    assert in_ev(system, positions)[0] == pytest.approx(atoms.get_potential_energy(), rel=1e-6)
    assert [i for i in range(8) if not system.getParticleMass(i)._value] == [0, 1, 7]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"calculator": "emtt"}, "Did you mean 'emt'"),
        ({"calculator": "pathlib.Path"}, "not an ASE calculator"),
        ({"calculator": "ase.Atoms"}, "not an ASE calculator"),
        ({"calculator": "ase.io:write", "calculator_options": {"filename": "x.xyz", "images": []}}, "not an ASE"),
        ({"calculator": "no_such_package.Calculator"}, "not installed"),
        ({"calculator": "emt", "constraints": "HBonds"}, "would do nothing"),
        ({"calculator_options": {"charge": 1}}, "needs a calculator"),
        ({}, "needs a calculator as well"),
    ],
)
def test_only_a_calculator_may_be_named(tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    ase.io.write("pair.xyz", dimer())
    with pytest.raises(GHMCError, match=message):
        load_system("pair.xyz", **settings)
    assert [path.name for path in tmp_path.iterdir()] == ["pair.xyz"]


def test_a_misspelt_option_and_a_broken_file_are_named(tmp_path):
    ase.io.write(tmp_path / "pair.xyz", dimer())
    _, system, positions = load_system(
        tmp_path / "pair.xyz", calculator="calculators.Morse", calculator_options={"dept": 3}
    )
    with pytest.warns(GHMCWarning, match="Did you mean 'depth'"):
        in_ev(system, positions)
    (tmp_path / "cut.xyz").write_text("3\n\nH 0 0 0\n")
    with pytest.raises(GHMCError, match="ASE cannot read .*cut.xyz"):
        load_system(tmp_path / "cut.xyz", calculator="emt")


def test_without_ase_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ase", None)
    with pytest.raises(GHMCError, match=r"pip install '.\[ase\]'"):
        load_system("any.xyz", calculator="emt")


def test_a_stiffness_may_be_in_ev():
    stiffness = parse_quantity("2 eV/Å^2", "1 kJ/mol/nm^2")
    assert stiffness.value_in_unit(unit.kilojoule_per_mole / unit.nanometer**2) == pytest.approx(200 * EV)
    assert stiffness.value_in_unit_system(unit.md_unit_system) == pytest.approx(200 * EV)
