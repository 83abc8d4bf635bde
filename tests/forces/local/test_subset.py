"""The potential of a region against OpenMM's Reference platform, on random triclinic boxes."""

import numpy as np
import pytest
from random_boxes import FORMS, RandomBox, bonded, reaction_field, sites

from omm_ghmc.forces.context import ContextPotential
from omm_ghmc.forces.local import images
from omm_ghmc.forces.local.source import RegionPotentials, WholeSystem
from omm_ghmc.forces.local.subset import SubsetForces
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.contexts.platforms import reference_context

RADIUS = 0.65


def region_in(seed, *forms):
    """The atoms near the first, so that the edge cuts through chains. Sites follow their parents.

    With their bonded neighbours they span up to 2 nm. The box must be far wider, for the series of images to hold.
    """
    made = RandomBox(seed, side=3.4, count=90)
    for form in forms:
        form(made)
    context = reference_context(made.system)
    whole = ContextPotential(context, made.box.copy(), shifted=True)
    gaps = made.positions - made.positions[0]
    nearest = np.argsort(np.linalg.norm(gaps + image_shifts(gaps, made.box), axis=1))[:24]
    moving = np.array([atom for atom in sorted(nearest.tolist()) if not made.system.isVirtualSite(atom)])
    return made, whole, moving, RegionPotentials(context, whole, made.box)


def largest_errors(seed, *forms):
    """Of the forces, and of the changes in the shifted energy, while the atoms wander."""
    made, whole, moving, potentials = region_in(seed, *forms)
    cheap = potentials(made.positions, moving, made.positions[:1].copy(), RADIUS)
    assert isinstance(cheap, SubsetForces) and len(moving) > 10
    forces = np.zeros((len(moving), 3))
    force_errors, energies = [], []
    for _ in range(4):
        made.positions[moving] += made.rng.normal(0, 0.008, (len(moving), 3)) + 0.01
        whole.positions[:] = made.positions
        energies.append((whole.callback()(True), cheap.evaluate(made.positions[moving], True, forces)))
        force_errors.append((np.abs(forces - whole.forces[moving]) - 1e-4 * np.abs(forces)).max())
        with_energy = forces.copy()
        cheap.evaluate(made.positions[moving], False, forces)
        assert forces == pytest.approx(with_energy, abs=1e-3, rel=1e-5)
    exact, found = np.transpose(energies)
    assert np.ptp(exact) > 0.5
    return max(force_errors), np.ptp(found - exact) - 1e-5 * np.ptp(exact)


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_each_form(form):
    """With PME, the pairs within the region lack the mesh's error and the force of its tail."""
    of_forces, of_energy = largest_errors([1, FORMS.index(form)], form)
    assert of_forces < 0.5 and of_energy < 0.03


def test_a_reaction_field_is_matched_to_rounding():
    of_forces, of_energy = largest_errors(2, reaction_field, bonded, sites)
    assert of_forces < 0.03 and of_energy < 0.003


def test_the_series_for_the_images_is_ewalds_sum():
    """Along an axis of a cube of side 1, ψ(x) - ψ(0) = 2π x² / 3 + 3.108227 x⁴ + 0.573329 x⁶ + 3.259293 x⁸ + ..."""
    along_x = np.array([[2, 0, 0], [4, 0, 0], [6, 0, 0], [8, 0, 0]])
    coefficients = images._derivatives(np.eye(3), along_x) / [2, 24, 720, 40320]
    assert coefficients == pytest.approx([2 * np.pi / 3, 3.108227, 0.573329, 3.259293], rel=2e-3)


def test_it_does_not_depend_on_where_the_moving_atoms_began():
    """Otherwise the way back would have another potential than the way there."""
    made, _, moving, potentials = region_in(3, bonded, sites)
    centre = made.positions[:1].copy()
    elsewhere = made.positions.copy()
    elsewhere[moving] += made.rng.normal(0, 0.1, (len(moving), 3))
    results = []
    for start in (made.positions, elsewhere):
        forces = np.zeros((len(moving), 3))
        energy = potentials(start, moving, centre, RADIUS).evaluate(made.positions[moving], True, forces)
        results.append((energy, forces.tolist()))
    assert results[0] == results[1]


def test_a_region_that_nearly_fills_the_box_runs_on_the_whole_system():
    made, whole, moving, potentials = region_in(4)
    cheap = potentials(made.positions, moving, made.positions[:1], 1.4)
    forces = np.zeros((len(moving), 3))
    energy = cheap.evaluate(made.positions[moving] + 0.01, True, forces)
    made.positions[moving] += 0.01
    whole.positions[:] = made.positions
    assert isinstance(cheap, WholeSystem)
    assert energy == whole.callback()(True) and np.array_equal(forces, whole.forces[moving])
