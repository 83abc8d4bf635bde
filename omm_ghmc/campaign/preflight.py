"""Checks of a campaign that need geometry but no forces, so they take a moment and come before any window."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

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
from omm_ghmc.model.checks import check_targets
from omm_ghmc.model.model import Model
from omm_ghmc.model.sites import site_notes
from omm_ghmc.model.strain import strained_bonds
from omm_ghmc.model.suspects import ImageCheck, dihedral_notes
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.contexts.platforms import make_context
from omm_ghmc.support.units import COULOMB, Array

from .windows.plan import Inputs

_NOTICEABLE_JUMP = 0.04  # kT


def geometry_driver(
    model: Model, inputs: Inputs, coordinates: list[Coordinate], settings: ChainSettings, parts: ChainParts
) -> Driver:
    """A driver at the starting positions, on a Context with no forces."""
    bare = openmm.System()
    for _ in model.masses:
        bare.addParticle(1.0)
    bare.setDefaultPeriodicBoxVectors(*inputs.box)
    context = make_context(bare, openmm.LangevinMiddleIntegrator(0, 0, 0.001), "Reference", {})
    context.setPositions(inputs.positions)
    model.particles.parameters.update(inputs.parameters)
    settings = settings.but(cutoff_energy="plain", proposal_forces="openmm", sampling_hydrogen_mass=0.0)
    potential = make_potential(context, model, settings)
    driver = Driver(context, potential, model, settings, coordinates, [0.0] * len(coordinates), parts)
    driver.load()
    return driver


def input_notes(driver: Driver) -> list[str]:
    """Return the warnings about the System and the coordinates, for a driver at the start."""
    model = driver.model
    coordinates = driver.all_coordinates
    image_notes = ImageCheck(model, coordinates).notes(driver.sampler.positions)
    return site_notes(model) + dihedral_notes(model, coordinates) + image_notes


def strain_notes(driver: Driver) -> list[str]:
    """Of the start, before its bonds are settled."""
    model, held = driver.model, driver.coordinates.coordinates
    strains = strained_bonds(model, driver.sampler.positions, model.particles.box, driver.settings.kt, held)
    return [
        f"The starting structure does not fit the System. In it, {strain.describe(model)}"
        for strain in itertools.islice(strains, 1)
    ]


def check_reachable(driver: Driver, axes: list[Axis], further: Sequence[Any], steered: bool) -> list[Array]:
    """Refuse redundant constraints, and corners of the grid that no geometry has. Returns structures at them.

    `further` are the targets of the other held coordinates. With starts of its own, a window is not `steered` to.
    """
    coordinates, sampler = driver.coordinates.coordinates, driver.sampler
    for coordinate, axis in zip(coordinates, axes, strict=False):
        for value in axis.values:
            coordinate._check_target(value)
    corners = list(itertools.product(*({axis.values[0], axis.values[-1]} for axis in axes), *([z] for z in further)))
    for corner in corners:
        check_targets(driver.model, coordinates, corner, driver.settings.kt)
    driver.settle_in_place()
    structures = [sampler.positions.copy()]
    # Following a gradient can stall on the plateaus of a general coordinate, where thermal motion would not.
    if steered and all(isinstance(coordinate, Expression) for coordinate in coordinates):
        start = sampler.snapshot()
        for corner in corners:
            driver.targets = list(corner)
            drag(driver, shortest_way(driver), lambda: project_onto_targets(driver), 0, None)
            structures.append(sampler.positions.copy())
            driver.restore(start)
    return structures


def cutoff_notes(driver: Driver, axes: list[Axis]) -> list[str]:
    """The mean force cannot see a jump in the energy. Estimate those that pulling two points apart passes over."""
    model, notes = driver.model, []
    forces = [force for force in model.system.getForces() if isinstance(force, openmm.NonbondedForce)]
    for force, (coordinate, axis) in itertools.product(forces, zip(driver.coordinates.coordinates, axes, strict=False)):
        if (
            isinstance(coordinate, Distance)
            and coordinate.axes == "xyz"
            and force.getNonbondedMethod() != force.NoCutoff
        ):
            jump = _jump(force, coordinate, axis, model, driver.sampler.positions)
            if jump > _NOTICEABLE_JUMP * driver.settings.kt:
                notes.append(
                    f"Between {axis.label.show(axis.values[0])} and {axis.label.show(axis.values[-1])}, atoms cross "
                    f"the nonbonded cutoff, where their energy jumps by about {jump:.2g} kJ/mol. The mean force cannot "
                    "see that, so the profile lacks it. Use cutoff_energy='shifted', or a switching function."
                )
    return notes


def _jump(force: openmm.NonbondedForce, distance: Distance, axis: Axis, model: Model, positions: Array) -> float:
    cutoff = force.getCutoffDistance().value_in_unit(unit.nanometer)
    groups = [positions[list(point)] for point in distance.points]
    centres = [distance._weights(p, model.particles) @ group for p, group in zip(distance.points, groups, strict=True)]
    direction = (centres[1] - centres[0]) / np.linalg.norm(centres[1] - centres[0])
    first, second = (
        np.array([[q.value_in_unit_system(unit.md_unit_system) for q in force.getParticleParameters(i)] for i in point])
        for point in distance.points
    )
    screening = 0.0  # a reaction field is shifted to zero at the cutoff
    if force.getNonbondedMethod() > force.CutoffPeriodic:
        screening = erfc(math.sqrt(-math.log(2 * force.getEwaldErrorTolerance())))
    unswitched = not force.getUseSwitchingFunction() and force.getNonbondedMethod() != force.LJPME
    totals = []
    for r in axis.values[[0, -1]]:
        moved = scipy.spatial.cKDTree(groups[1] - centres[1] + r * direction)
        pairs = scipy.spatial.cKDTree(groups[0] - centres[0]).sparse_distance_matrix(
            moved, cutoff, output_type="ndarray"
        )
        a, b = first[pairs["i"]], second[pairs["j"]]
        sixth = ((a[:, 1] + b[:, 1]) / (2 * cutoff)) ** 6
        dispersion = unswitched * 4 * np.sqrt(a[:, 2] * b[:, 2]) * (sixth**2 - sixth)
        totals.append(np.sum(dispersion + COULOMB * screening * a[:, 0] * b[:, 0] / cutoff))
    return float(abs(totals[1] - totals[0]))
