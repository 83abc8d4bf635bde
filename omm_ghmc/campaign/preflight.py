"""Checks of a campaign that need geometry but no forces, so they take a moment and come before any window."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import openmm
import scipy
from openmm import unit
from scipy.special import erfc

from omm_ghmc.engines.driver.driver import ChainParts, Driver
from omm_ghmc.engines.driver.potentials import make_potential
from omm_ghmc.engines.driver.steering import drag, project_onto_targets, shortest_way
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Distance, Expression
from omm_ghmc.model.diagnostics.checks import check_targets, rotation_notes
from omm_ghmc.model.diagnostics.sites import site_notes
from omm_ghmc.model.diagnostics.strain import strained_bonds
from omm_ghmc.model.diagnostics.suspects import ImageCheck, dihedral_notes
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.platforms import make_context
from omm_ghmc.support.units import COULOMB, Array

from .windows.records import Inputs

_NOTICEABLE_JUMP = 0.04  # kT


def geometry_driver(
    model: Model, inputs: Inputs, coordinates: list[Coordinate], settings: ChainSettings, parts: ChainParts
) -> Driver:
    """Return a driver at the starting positions, on a Context with no forces."""
    bare = openmm.System()
    for _ in model.masses:
        bare.addParticle(1.0)
    bare.setDefaultPeriodicBoxVectors(*inputs.box)
    context = make_context(bare, openmm.LangevinMiddleIntegrator(0, 0, 0.001), "Reference", {})
    context.setPositions(inputs.positions)
    model.particles.parameters.update(inputs.parameters)
    settings = settings.but(cutoff_energy="plain", proposal_forces="openmm", sampling_hydrogen_mass=0.0, local_cycle=[])
    potential = make_potential(context, model, settings)
    driver = Driver(context, potential, model, settings, coordinates, [0.0] * len(coordinates), parts)
    driver.sampler.reseed(0)
    driver.load()
    return driver


def input_notes(driver: Driver) -> list[str]:
    """Return the warnings about the System and the coordinates, for a driver at the start."""
    model = driver.model
    coordinates = driver.all_coordinates
    image_notes = ImageCheck(model, coordinates).notes(driver.sampler.positions)
    return site_notes(model) + dihedral_notes(model, coordinates) + rotation_notes(model, coordinates) + image_notes


def strain_notes(driver: Driver) -> list[str]:
    """Return a warning if a bond of the start is far from its length. Call it before the bonds are settled."""
    model = driver.model
    held = driver.coordinates.coordinates
    strains = strained_bonds(model, driver.sampler.positions, model.particles.box, driver.settings.kt, held)
    strain = next(iter(strains), None)
    if strain is None:
        return []
    return [f"The starting structure does not fit the System. In it, {strain.describe(model)}"]


def check_reachable(driver: Driver, axes: list[Axis], further: Sequence[float | None], steered: bool) -> list[Array]:
    """Refuse redundant constraints, and corners of the grid that no geometry has.

    `further` are the targets of the other held coordinates. With starts of its own, a window is not `steered` to.
    Returns the starting structure, followed by those at the corners if they were tried.
    """
    coordinates = driver.coordinates.coordinates
    sampler = driver.sampler
    for coordinate, axis in zip(coordinates, axes, strict=False):
        for value in axis.values:
            coordinate._check_target(value)
    ends = [{axis.values[0], axis.values[-1]} for axis in axes]
    corners = [[*corner, *further] for corner in itertools.product(*ends)]
    for corner in corners:
        check_targets(driver.model, coordinates, corner, driver.settings.kt)
    driver.settle_in_place()
    structures = [sampler.positions.copy()]
    # Following a gradient can stall on the plateaus of a general coordinate, where thermal motion would not.
    # And with no forces to keep its shape, it would squash the host that carries an axis.
    if steered and all(isinstance(one, Expression) and not one._axis_points for one in coordinates):
        start = sampler.snapshot()
        for corner in corners:
            driver.targets = corner
            drag(driver, shortest_way(driver), lambda: project_onto_targets(driver), 0, None)
            structures.append(sampler.positions.copy())
            driver.restore(start)
    return structures


def cutoff_notes(driver: Driver, axes: list[Axis]) -> list[str]:
    """Return a warning for each distance along which the plain energy jumps noticeably, as pairs cross the cutoff."""
    notes = []
    for force in driver.model.system.getForces():
        if not isinstance(force, openmm.NonbondedForce) or force.getNonbondedMethod() == force.NoCutoff:
            continue
        for coordinate, axis in zip(driver.coordinates.coordinates, axes, strict=False):
            if not isinstance(coordinate, Distance) or coordinate.axes != "xyz":
                continue
            jump = _summed_jumps(force, coordinate, axis, driver.model, driver.sampler.positions)
            if jump > _NOTICEABLE_JUMP * driver.settings.kt:
                notes.append(
                    f"Between {axis.label.show(axis.values[0])} and {axis.label.show(axis.values[-1])}, atoms cross "
                    f"the nonbonded cutoff, where their energy jumps by about {jump:.2g} kJ/mol. The mean force cannot "
                    "see that, so the profile lacks it. Use cutoff_energy='shifted', or a switching function."
                )
    return notes


def _summed_jumps(
    force: openmm.NonbondedForce, distance: Distance, axis: Axis, model: Model, positions: Array
) -> float:
    """Estimate the jumps in the energy, in kJ/mol, as a distance's two groups are drawn apart rigidly over the axis."""
    cutoff = force.getCutoffDistance().value_in_unit(unit.nanometer)
    first_atoms, second_atoms = (list(point) for point in distance.points)
    first_centre, second_centre = (
        distance._weights(point, model.particles) @ positions[list(point)] for point in distance.points
    )
    direction = (second_centre - first_centre) / np.linalg.norm(second_centre - first_centre)
    first_parameters = _particle_parameters(force, first_atoms)
    second_parameters = _particle_parameters(force, second_atoms)
    first_tree = scipy.spatial.cKDTree(positions[first_atoms] - first_centre)
    totals = []
    for separation in axis.values[[0, -1]]:
        second_tree = scipy.spatial.cKDTree(positions[second_atoms] - second_centre + separation * direction)
        pairs = first_tree.sparse_distance_matrix(second_tree, cutoff, output_type="ndarray")
        energies = _energies_at_cutoff(force, cutoff, first_parameters[pairs["i"]], second_parameters[pairs["j"]])
        totals.append(np.sum(energies))
    return float(abs(totals[1] - totals[0]))


def _particle_parameters(force: openmm.NonbondedForce, atoms: list[int]) -> Array:
    """Return a row of charge, σ and ε for each atom."""
    rows = [force.getParticleParameters(atom) for atom in atoms]
    return np.array([[value.value_in_unit_system(unit.md_unit_system) for value in row] for row in rows])


def _energies_at_cutoff(force: openmm.NonbondedForce, cutoff: float, first: Array, second: Array) -> Array:
    """Return the energy that each pair has just inside the cutoff, from the parameters of its two atoms."""
    first_charge, first_sigma, first_epsilon = first.T
    second_charge, second_sigma, second_epsilon = second.T
    screening = 0.0  # a reaction field is shifted to zero at the cutoff
    if force.getNonbondedMethod() > force.CutoffPeriodic:
        screening = erfc(math.sqrt(-math.log(2 * force.getEwaldErrorTolerance())))
    coulomb = COULOMB * screening * first_charge * second_charge / cutoff
    if force.getUseSwitchingFunction() or force.getNonbondedMethod() == force.LJPME:
        return coulomb
    sixth_power = ((first_sigma + second_sigma) / (2 * cutoff)) ** 6
    return 4 * np.sqrt(first_epsilon * second_epsilon) * (sixth_power**2 - sixth_power) + coulomb
