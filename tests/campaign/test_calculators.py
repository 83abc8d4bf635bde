"""Campaigns on ASE calculators: workers, failures, wrong forces, resuming, and the results."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import ase.io
import numpy as np
import openmm
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from calculators import KJ_PER_MOL, Morse, dimer
from jobfiles import job
from models import KT, deviation, integrate, pair, pair_energy, particles, positions_of, simulate
from openmm import app
from tblite.ase import TBLite

from omm_ghmc import (
    Distance,
    Expression,
    GHMCError,
    GHMCWarning,
    from_ase,
    load_atoms,
    load_profile,
    load_trajectory,
)
from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.jobs.preview import preview
from omm_ghmc.support.contexts.platforms import reference_context
from omm_ghmc.support.contexts.transport import pack_system, unpack_system

VALUES = np.linspace(0.33, 0.39, 4)
EXACT = pair_energy(VALUES) - 2 * KT * np.log(VALUES)
SHORT = {"steps": 60, "equilibration_steps": 20, "walkers": 1, "timestep": 0.004, "surrogate": "none"}
SHORT["control_variates"] = "none"


def run(atoms, values=VALUES, **keywords):
    return integrate(from_ase(atoms), Distance(0, 1), values, **SHORT | keywords)


def energy_in_another_thread(atoms):
    _, system, positions = from_ase(atoms)

    def evaluate():
        context = reference_context(system)
        context.setPositions(1.1 * positions)
        return context.getState(energy=True).getPotentialEnergy()._value

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(evaluate).result()


def test_the_profile_is_the_closed_form_and_can_be_shown_in_ev():
    profile = run(dimer(Morse()), steps=240)
    assert profile.error.max() < 0.15 and deviation(profile, EXACT) < 4
    table = profile.to_dataframe(energy_unit="eV")
    assert table["free_energy_ev"].to_numpy() == pytest.approx(profile.free_energy * KJ_PER_MOL)
    assert DisplayUnits.parse("ev", "nm").text("1.20 ± 0.10 kJ/mol") == "0.0124 ± 0.0010 eV"


def test_each_worker_has_a_calculator_and_a_folder_of_its_own(tmp_path):
    atoms = dimer(Morse(writes=True, directory=tmp_path))
    alone = run(atoms, VALUES[:2])
    with ThreadPoolExecutor(2) as pool:
        assert run(atoms, VALUES[:2], executor=pool).free_energy == pytest.approx(alone.free_energy)
    folders = list(tmp_path.glob("worker-*"))
    assert len(folders) == 2 and [len(list(folder.iterdir())) for folder in folders] == [1, 1]


def test_a_used_tblite_reaches_workers_and_resumes(tmp_path):
    atoms = molecule("H2", calculator=TBLite(method="GFN1-xTB", verbosity=0))
    values = np.array([0.074, 0.077, 0.08])
    energies = []
    for value in values:
        atoms.set_distance(0, 1, 10 * value)
        energies.append(atoms.get_potential_energy() / KJ_PER_MOL)
    keywords = {"output": tmp_path, "timestep": 0.002, "equilibration_steps": 10}
    with ThreadPoolExecutor(1) as pool:
        run(atoms, values, steps=24, executor=pool, **keywords)
    profile = run(atoms, values, steps=48, **keywords)
    exact = energies - 2 * KT * np.log(values)
    assert profile.free_energy == pytest.approx(exact - exact.min(), abs=0.4)
    atoms.calc.set(method="GFN2-xTB")
    with pytest.raises(GHMCError, match="gives other energies"):
        run(atoms, values, steps=96, **keywords)


class WithHandle(Morse):
    """Its constructor takes what `parameters` does not have, and it holds what cannot be pickled."""

    def __init__(self, factor, hidden=False):
        super().__init__()
        self.factor = factor
        self.handle = (threading.Lock(), factor if hidden else 1)

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, self.implemented_properties, system_changes)
        self.results["energy"] *= self.factor * (self.handle[1] if self.handle else 1)


def test_a_system_is_rebuilt_from_its_parcel_alone(monkeypatch):
    atoms = molecule("H2", calculator=TBLite(method="GFN1-xTB", verbosity=0))
    expected = atoms.get_potential_energy() / KJ_PER_MOL
    _, system, positions = from_ase(atoms)
    packed = pack_system(system)
    monkeypatch.setattr("omm_ghmc.forces.ase.function._functions", {})  # as in another process
    monkeypatch.setattr(atoms.calc, "calculate", None)
    context = reference_context(unpack_system(*packed))
    context.setPositions(positions)
    assert context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(expected)


def test_a_copy_keeps_all_that_it_can_and_is_refused_if_it_differs():
    atoms = dimer(SumCalculator([WithHandle(3), Morse()]))
    assert energy_in_another_thread(atoms) == pytest.approx(4 * pair_energy(0.385))
    atoms = dimer(WithHandle(3, hidden=True))
    atoms.positions *= 1.2
    with pytest.raises(openmm.OpenMMException, match="gives other energies .* from_ase"):
        energy_in_another_thread(atoms)


def test_a_geometry_that_fails_is_a_rejection_and_the_rest_is_sampled_exactly():
    simulation = simulate(from_ase(dimer(Morse(fails_above=3.7))), timestep=0.02, steps_per_proposal=3, friction=20)
    distances = []
    with pytest.warns(GHMCWarning, match="fails often.*SCF not converged") as issued:
        for _ in range(600):
            simulation.step(3)
            distances.append(np.linalg.norm(np.diff(positions_of(simulation), axis=0)))
    r = np.linspace(0.2, 0.37, 2000)
    mean = np.average(r, weights=r**2 * np.exp(-pair_energy(r) / KT))
    error = np.reshape(distances, (20, -1)).mean(axis=1).std(ddof=1) / np.sqrt(20)
    assert max(distances) <= 0.37 and error < 0.003 and abs(np.mean(distances) - mean) < 4 * error
    assert len(issued) == 1 and simulation.statistics.metropolis > 50


class Moody(Morse):
    def fails(self, gap, r):
        return len(self.seen) % 25 == 0


def test_a_campaign_survives_frequent_failures_and_keeps_the_warning(tmp_path):
    with pytest.warns(GHMCWarning, match="fails often"):
        run(dimer(Moody()), steps=240, output=tmp_path)
    profile = load_profile(tmp_path)
    assert profile.error.max() < 0.2 and deviation(profile, EXACT) < 4
    assert any("SCF not converged" in warning for warning in profile.warnings)


class Expiring(Morse):
    def fails(self, gap, r):
        return len(self.seen) > 70


@pytest.mark.filterwarnings("ignore:The calculator .* fails often")
@pytest.mark.parametrize("calculator", [Morse(fails_above=0), Expiring(), Morse(fails_above=3.6)])
def test_constant_failure_is_an_error_that_quotes_the_calculator(calculator):
    with pytest.raises(GHMCError, match="CalculationFailed: SCF not converged"):
        run(dimer(calculator), VALUES[[0, -1]], steps=120)


def test_ctrl_c_in_a_calculator_is_no_failure():
    class Interrupted(Morse):
        def fails(self, gap, r):
            if len(self.seen) > 10:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(from_ase(dimer(Interrupted()))).step(50)


@pytest.mark.parametrize(("factor", "cause"), [(51.42, "hartree/bohr"), (-1, "sign"), (0.1, "Å for nm"), (0.8, "")])
def test_forces_that_are_not_the_gradient_are_named(factor, cause):
    atoms = dimer(Morse(force_factor=factor))
    with pytest.raises(GHMCError, match=f"not the gradient of its energy.*{cause}"):
        run(atoms)
    assert len(atoms.calc.seen) < 25
    with pytest.warns(GHMCWarning, match="not the gradient"):
        simulate(from_ase(atoms)).step(1)


def test_so_are_those_of_any_python_force():
    system = particles(5)
    system.addForce(
        openmm.PythonForce(lambda state: (60 * state.getPositions()[0][2]._value, np.array([[0, 0, -6.0]])))
    )
    with pytest.raises(GHMCError, match="not the gradient.*Å for nm"):
        integrate((app.Topology(), system, [[0, 0, 0.0]]), Expression("z1", [0]), [0, 0.5])


def test_frames_come_back_in_the_cell_of_ase_and_opening_a_run_needs_no_calculator(tmp_path, monkeypatch):
    atoms = bulk("Cu") * (2, 2, 2)
    atoms.symbols[1] = "Ag"
    atoms.set_constraint(FixAtoms(range(2, 8)))
    atoms.calc = EMT()
    start = atoms.copy()
    start.set_distance(0, 2, 2.5, fix=1)
    values = [0.245, 0.25]
    model = from_ase(atoms)
    keywords = SHORT | {"steps": 24, "output": tmp_path, "starts": [start]}
    profile = integrate(model, Expression("distance(p1,p2)", [0, 2]), values, **keywords)
    assert np.isfinite(profile.free_energy).all()
    images, weights = load_atoms(tmp_path, window=1)
    assert len(images) == len(load_trajectory(tmp_path, window=1)[0]) == len(weights) > 0
    ase.io.write(tmp_path / "frames.xyz", images)
    last = ase.io.read(tmp_path / "frames.xyz")
    assert last.get_distance(0, 2, mic=True) == pytest.approx(2.5, abs=1e-4)
    assert last.positions[2:] == pytest.approx(atoms.positions[2:], abs=1e-4)
    assert last.cell[:] == pytest.approx(atoms.cell[:]) and last.info["weight"] == pytest.approx(weights[-1])
    assert str(ase.io.read(tmp_path / "topology.pdb").symbols) == str(last.symbols) == "CuAgCu6"
    assert "PythonForce" not in (tmp_path / "system.xml").read_text()
    for name in [name for name in sys.modules if name.partition(".")[0] == "ase"]:
        monkeypatch.setitem(sys.modules, name, None)  # so that importing it fails
    assert load_profile(tmp_path).free_energy == pytest.approx(profile.free_energy)
    assert len(load_trajectory(tmp_path)[0]) > len(images)


def test_a_job_names_its_calculator_and_takes_starts_in_angstroms(tmp_path):
    ase.io.write(tmp_path / "pair.xyz", dimer())
    ase.io.write(tmp_path / "path.xyz", [dimer(), dimer()])
    keys = 'structure = "pair.xyz"\ncalculator = "calculators.Morse"\ncalculator_options = { depth = 10 }'
    tail = """
[sampling]
temperature = "300 K"
steps = 100
starts = "path.xyz"
[[coordinate]]
distance = ["element He", "name Mg1"]
values = ["3.4 Å", "3.5 Å"]
"""
    call = job(tmp_path, keys, tail)
    assert "Starts: 2 " in "\n".join(preview(call, 1).lines)
    context = reference_context(call.system)
    context.setPositions(2 * pair()[2])
    assert context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(pair_energy(0.7) / 2)
    ase.io.write(tmp_path / "path.xyz", dimer()[::-1])
    with pytest.raises(GHMCError, match="Atom 0 of a start is Mg"):
        preview(job(tmp_path, keys, tail), 1)
