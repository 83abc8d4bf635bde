"""Our kernels against OpenMM's Reference platform, on random triclinic boxes."""

import os
import platform
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import openmm
import pytest
from random_boxes import CUTOFF, FORMS, RandomBox, reaction_field

from omm_ghmc.forces.kernels import direct, neighbours
from omm_ghmc.forces.quick.forces import QuickForces
from omm_ghmc.forces.quick.pairs import NotCovered
from omm_ghmc.forces.quick.stand_in import StandIn
from omm_ghmc.support.contexts.platforms import reference_context

TOLERANCE = 0.03  # kJ/mol/nm, where forces are about 100. A switch changes them by 1


def made_with(seed, *forms, **keywords):
    made = RandomBox(seed, **keywords)
    for form in forms:
        form(made)
    return made, reference_context(made.system)


def of_openmm(context, positions):
    context.setPositions(positions)
    context.computeVirtualSites()
    return context.getState(forces=True).getForces(asNumpy=True)._value


def of_ours(forces, positions, box):
    out = np.zeros_like(positions)
    forces.evaluate(positions.copy(), box, out)
    return out


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_each_form(form, seed):
    made, context = made_with([seed, FORMS.index(form)], form)
    expected = of_openmm(context, made.positions)
    assert of_ours(StandIn(context), made.positions, made.box) == pytest.approx(expected, abs=TOLERANCE, rel=1e-5)


def lattice_sum(made, positions, box):
    """The forces of Coulomb's law in a conductor's reaction field, over all images and with nothing excluded."""
    charges = np.array([made.nonbonded.getParticleParameters(i)[0]._value for i in range(len(positions))])
    wrapped = positions @ np.linalg.inv(box) % 1 @ box
    forces = np.zeros_like(positions)
    for image in (np.indices((5, 5, 5)).reshape(3, -1).T - 2) @ box:
        gaps = wrapped[:, None] - wrapped + image
        r = np.linalg.norm(gaps, axis=2)
        r[(r == 0) | (r > CUTOFF)] = CUTOFF
        forces += ((np.outer(charges, charges) * (r**-3 - CUTOFF**-3))[..., None] * gaps).sum(axis=1)
    return 138.935458 * forces


@pytest.mark.parametrize(("seed", "cutoffs"), [(1, 2.0001), (2, 2.0001), (3, 2.0001), (4, 2.5), (5, 20)])
def test_boxes_from_just_twice_the_cutoff_to_a_thin_gas(seed, cutoffs):
    made = RandomBox(seed, side=cutoffs * CUTOFF, count=10, types=1)
    made.nonbonded = openmm.NonbondedForce()
    for charge in made.rng.uniform(-0.4, 0.4, len(made.positions)):
        made.nonbonded.addParticle(charge, 1, 0)
    made.nonbonded.setCutoffDistance(CUTOFF)
    made.nonbonded.setReactionFieldDielectric(1e12)
    reaction_field(made)
    made.system.removeForce(0)
    made.system.addForce(made.nonbonded)
    found = of_ours(StandIn(reference_context(made.system)), made.positions, made.box)
    assert found == pytest.approx(lattice_sum(made, made.positions, made.box), abs=TOLERANCE, rel=2e-4)


def errors_along_a_flight(monkeypatch):
    """With a list that is kept, as on the CPU platform. Returns the largest error, and how often the list was built."""
    made, context = made_with(4, reaction_field)
    forces = QuickForces(StandIn(context).parts, None)
    builds, build = [], neighbours.NeighbourList._build
    monkeypatch.setattr(neighbours.NeighbourList, "_build", lambda self: builds.append(build(self)))
    velocities = np.repeat(made.rng.normal(0, 0.0015, (30, 3)), 5, axis=0)
    worst = 0
    for time in [*range(30), *range(30, 10, -1), 0, -30]:
        positions = made.positions + time * velocities
        expected = of_openmm(context, positions)
        worst = max(worst, (np.abs(of_ours(forces, positions, made.box) - expected) - 2e-4 * np.abs(expected)).max())
    return worst, len(builds)


def test_a_kept_list_changes_no_force(monkeypatch):
    worst, builds = errors_along_a_flight(monkeypatch)
    assert worst < TOLERANCE and 3 < builds < 12


def test_one_that_is_kept_too_long_does(monkeypatch):
    longest_gap = neighbours._longest_gap
    monkeypatch.setattr(neighbours, "_longest_gap", lambda *arguments: longest_gap(*arguments) / 4)
    assert errors_along_a_flight(monkeypatch)[0] > 3 * TOLERANCE


@pytest.mark.parametrize(
    "energy",
    [
        "s1*s2*exp(-10*r)",
        "s1*s2/(r^6 + 1e-5)^2",
        "step(0.5 - r)*s1*s2/r^6",
        "s1*s2*(1/r^12 - 1/r^6 + 1/r^8)",
        "s1*s2*(1/r^6 + 2*r)",
        "1e4*s1*s2*max(0, 0.05 - r)^2",
    ],
    ids=["exponential", "soft core", "cut short", "a fourth power", "shifted force", "a small core"],
)
def test_another_energy_is_never_approximated(energy):
    with pytest.raises(NotCovered, match="no sum of"):
        StandIn(made_with(7, lambda made: made.custom(energy, {"s": made.sigmas}), types=3)[1])


@pytest.mark.parametrize(("excess", "distance"), [("r - 2", 3.0), ("r - 20", 21.0), ("0.17 - r", 0.1)])
def test_a_wall_that_is_flat_at_the_usual_distances_is_kept(excess, distance):
    def wall(made):
        force = openmm.CustomBondForce(f"k*max(0, {excess})^2")
        force.addPerBondParameter("k")
        force.addBond(0, 1, [1000])
        made.system.addForce(force)

    without, context_without = made_with(7, reaction_field)
    _, context = made_with(7, reaction_field, wall)
    positions = without.positions.copy()
    positions[1] = positions[0] + [distance, 0, 0]
    gain = of_ours(StandIn(context), positions, without.box) - of_ours(StandIn(context_without), positions, without.box)
    expected = of_openmm(context, positions) - of_openmm(context_without, positions)
    assert np.abs(expected).max() > 100
    assert gain == pytest.approx(expected, abs=TOLERANCE)


def test_an_interrupted_build_of_the_lists_is_done_again(monkeypatch):
    made, context = made_with(4, reaction_field)
    forces = QuickForces(StandIn(context).parts, None)
    of_ours(forces, made.positions, made.box)
    moved = made.positions + made.box.diagonal() / 3
    with monkeypatch.context() as patch:
        patch.setattr(direct, "describe_slots", mock.Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            of_ours(forces, moved, made.box)
    assert of_ours(forces, moved, made.box) == pytest.approx(of_openmm(context, moved), abs=TOLERANCE, rel=1e-5)


def test_ljpme_is_not_covered():
    with pytest.raises(NotCovered, match="PME or CutoffPeriodic"):
        StandIn(made_with(7, lambda made: made.nonbonded.setNonbondedMethod(openmm.NonbondedForce.LJPME))[1])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 CPU")
def test_on_a_cpu_with_narrow_vectors():
    """The first x86-64 has four lanes to a register, and no fused multiply-add."""
    script = (
        f"import runpy, sys; sys.path.insert(0, 'tests'); names = runpy.run_path({__file__!r});"
        "from random_boxes import nbfix_with_force_switch as form;"
        "names['test_each_form'](form, 1);"
        f"local = runpy.run_path({str(Path(__file__).parents[1] / 'local/test_subset.py')!r});"
        "local['test_each_form'](form)"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2,-avx,-avx2,-fma"}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], env=environment, check=True)
