"""Nothing non-finite reaches OpenMM, where it can hang or crash the process."""

import io

import numpy as np
import openmm
import pytest
from models import chain, external, integrate, particles, positions_of, simulate
from openmm import app

from omm_ghmc import Dihedral, Distance, ForceCoordinate, FunctionCoordinate, GHMCError, Restraint
from omm_ghmc.engines.simulation import checkpoint


@pytest.fixture(autouse=True)
def finite_positions_only(monkeypatch):
    """Fail where OpenMM would hang."""
    set_positions = openmm._openmm.Context_setPositions

    def checked(context, positions):
        assert np.isfinite(np.array(getattr(positions, "_value", positions))).all()
        return set_positions(context, positions)

    monkeypatch.setattr(openmm._openmm, "Context_setPositions", checked)


@pytest.mark.parametrize("where", [{"target": 0}, {"upper": 0.01}])
def test_a_restraint_on_the_rmsd_from_the_start_runs(where):
    model = chain()
    rmsd = ForceCoordinate(openmm.RMSDForce(model[2]))
    simulation = simulate(model, restraints=[Restraint(rmsd, 1e5, **where)], timestep=0.0005, steps_per_proposal=5)
    values = simulation.trace(rmsd, 400)
    assert 0 < values.max() < 0.04 and simulation.statistics.acceptance > 0.5


def test_a_campaign_with_that_restraint_runs():
    model = chain()
    restraint = Restraint(ForceCoordinate(openmm.RMSDForce(model[2])), 1e3, target=0)
    keywords = {"steps": 200, "equilibration_steps": 30, "timestep": 0.001, "walkers": 1}
    assert integrate(model, Distance(0, 1), [0.15], restraints=[restraint], **keywords).statistics.acceptance > 0.5


def test_a_wrong_gradient_is_found_even_if_it_vanishes_at_the_start():
    model = app.Topology(), particles(5), [[0.0, 0, 0]]
    right = FunctionCoordinate(lambda x: ((x**2).sum(), 2 * x))
    wrong = FunctionCoordinate(lambda x: ((x**2).sum(), 3 * x))
    simulate(model, restraints=[Restraint(right, 10, target=0)]).step(30)
    with pytest.raises(GHMCError, match="does not match its value"):
        simulate(model, restraints=[Restraint(wrong, 10, target=0)]).step(30)


def without_a_force_at_the_start(**keywords):
    system = particles(5, 5)
    external(system, "sqrt(x^2 + y^2)")
    return simulate((app.Topology(), system, [[0.0, 0, 0], [0.3, 0, 0]]), steps_per_proposal=1, **keywords)


def test_the_minimiser_names_a_force_that_is_not_finite():
    with pytest.raises(GHMCError, match="force on atom 0 is not finite"):
        without_a_force_at_the_start().minimizeEnergy()


def test_the_general_chain_rejects_a_step_to_nowhere():
    simulation = without_a_force_at_the_start(friction_matrix=np.eye(6))
    simulation.step(3)
    assert simulation.statistics.accepted == 0 and np.isfinite(positions_of(simulation)).all()


def test_a_force_coordinate_is_undefined_at_undefined_positions():
    model = chain()
    simulation = simulate(model, (ForceCoordinate(openmm.RMSDForce(model[2])), None))
    for value in (np.nan, np.inf, 1e200):
        assert np.isnan(simulation._driver.coordinates.values(np.full((4, 3), value))).all()


def test_a_jump_about_a_bond_of_no_length_is_refused():
    topology, system, positions = chain()
    positions[2] = positions[1]
    with pytest.raises(GHMCError, match="no axis"):
        simulate((topology, system, positions), jumps=[Dihedral(0, 1, 2, 3)]).step(30)


@pytest.mark.parametrize("name", ["positions", "velocities", "box"])
def test_a_checkpoint_with_nan_is_refused_and_changes_nothing(name, monkeypatch):
    simulation = simulate(chain(), (Distance(0, 3), None))
    pack = checkpoint.pack
    monkeypatch.setattr(
        checkpoint, "pack", lambda *head, **arrays: pack(*head, **arrays | {name: np.nan * arrays[name]})
    )
    file = io.BytesIO()
    simulation.saveCheckpoint(file)
    simulation.step(30)
    with pytest.raises(GHMCError, match="NaN"):
        simulation.loadCheckpoint(io.BytesIO(file.getvalue()))
    assert simulation.currentStep == 30
