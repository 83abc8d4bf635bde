"""A run's frames, and our coordinates, in mdtraj and ASE."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import openmm
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.runs.windows import Frames
from omm_ghmc.campaign.windows.records import Window
from omm_ghmc.estimators.core.grid import grid_index, is_on_grid
from omm_ghmc.forces.ase.cells import ANGSTROM, Cell
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.model.readers.ase.atoms import require_ase
from omm_ghmc.model.topology import to_mdtraj, with_standard_names
from omm_ghmc.support import units
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

from .results import Results

if TYPE_CHECKING:
    import ase
    import mdtraj

_SINGLE_PRECISION = 2e-6


def load_trajectory(
    directory: str | os.PathLike[str], window: int | tuple[int, int] | None = None, *, stride: int = 1
) -> tuple[mdtraj.Trajectory, Array]:
    """Return the frames of a run, with their weights. Averages over the frames are right only with these weights.

    Parameters
    ----------
    directory : str or path
        The `output` folder of `thermodynamic_integration` or of a job. The run need not be finished.
    window : int or pair of int, optional
        An index into the Profile's `free_energy`. With it, the weights give averages conditional on that value of the
        coordinate. By default they give averages over the full ensemble, within the range of the windows.
    stride : int, default 1
        Keep one in so many of each walker's frames.

    Returns
    -------
    trajectory : mdtraj.Trajectory
        The frames, by window and then by walker. A frame's `time` is its walker's step count.
    weights : numpy.ndarray
        One for each frame. They sum to 1.

    Raises
    ------
    GHMCError
        If there is no such window, or it has no frames yet. Slow growth saves none, and nor does a run whose
        `trajectory_interval` is 0.

    Examples
    --------
    >>> import mdtraj
    >>> from omm_ghmc import Distance, load_trajectory, thermodynamic_integration
    >>> _ = thermodynamic_integration(
    ...     topology, system, positions, Distance(0, 1), [0.33, 0.35], temperature=300, timestep=0.002,
    ...     steps=200, equilibration_steps=50, seed=1, output="run")
    >>> trajectory, weights = load_trajectory("run", window=1)
    >>> distances = mdtraj.compute_distances(trajectory, [(0, 1)])[:, 0]
    >>> print(f"{weights @ distances:.3f} nm")
    0.350 nm
    """
    import mdtraj

    results = Results(RunDirectory(directory))
    shape = results.profile.free_energy.shape
    stride = units.integer(stride, "stride", 1)
    wanted = None if window is None else _checked_index(window, shape)
    if results.manifest.is_slow_growth:
        raise GHMCError("Slow growth saves no frames: its pulls are not in equilibrium. Use thermodynamic_integration.")
    if not results.manifest.options.trajectory_interval:
        raise GHMCError("This run saved no frames: its trajectory_interval is 0.")

    by_index = _weighted_frames(results, wanted, stride)
    if not by_index:
        raise GHMCError(f"Window {window} has no samples yet. Let the run go on.")
    frames = Frames.joined([by_index[index] for index in sorted(by_index)])
    topology = to_mdtraj(with_standard_names(results.directory.topology))
    trajectory = mdtraj.Trajectory(frames.positions, topology, frames.steps)
    if np.any(results.manifest.box):
        trajectory.unitcell_lengths, trajectory.unitcell_angles = np.hsplit(frames.cells.astype(np.float32), 2)
    return trajectory, frames.weights / frames.weights.sum()


def load_atoms(
    directory: str | os.PathLike[str], window: int | tuple[int, int] | None = None, *, stride: int = 1
) -> tuple[list[ase.Atoms], Array]:
    """Return the frames of a run for ASE, with their weights. It is otherwise as `load_trajectory`.

    Parameters
    ----------
    directory : str or path
        The `output` folder of `thermodynamic_integration` or of a job. No calculator is imported or run.
    window : int or pair of int, optional
        An index into the Profile's `free_energy`. By default, all windows are read.
    stride : int, default 1
        Keep one in so many of each walker's frames.

    Returns
    -------
    images : list of ase.Atoms
        The frames in Å, with the axes, the cell and the ``pbc`` that `from_ase` was given. Each has its ``weight`` and
        its walker's ``step`` in ``info``, which ``ase.io.write`` keeps in an .extxyz file.
    weights : numpy.ndarray
        One for each frame. They sum to 1.

    Examples
    --------
    >>> from omm_ghmc import Distance, load_atoms, thermodynamic_integration
    >>> _ = thermodynamic_integration(
    ...     topology, system, positions, Distance(0, 1), [0.33, 0.35], temperature=300, timestep=0.002,
    ...     steps=200, equilibration_steps=50, seed=1, output="run")
    >>> images, weights = load_atoms("run", window=1)
    >>> print(f"{images[-1].get_distance(0, 1):.2f} Å")
    3.50 Å
    """
    require_ase()
    import ase

    trajectory, weights = load_trajectory(directory, window, stride=stride)
    run = RunDirectory(directory)
    cell = Cell.from_json(run.topology.get("ase_cell"))
    elements = [atom.element for atom in with_standard_names(run.topology).atoms()]
    numbers = [element.atomic_number if element else 0 for element in elements]
    images = []
    boxes = trajectory.unitcell_vectors
    for index, frame in enumerate(trajectory.xyz):
        atoms = ase.Atoms(numbers, cell.to_ase(frame.astype(float)), cell=cell.vectors, pbc=cell.periodic)
        if cell.periodic.any():
            atoms.set_cell(cell.vectors_for(_scaled_like(cell.box, boxes[index])))
        elif boxes is not None:  # a System that did not come from ASE
            atoms.set_cell(boxes[index] / ANGSTROM)
            atoms.pbc = True
        atoms.info.update(weight=float(weights[index]), step=int(trajectory.time[index]))
        images.append(atoms)
    return images, weights


def _scaled_like(box: Array, stored: Array) -> Array:
    """Return the box, scaled along each axis to the one that a frame stores in single precision."""
    scales = stored.diagonal() / box.diagonal()
    return box if np.allclose(scales, 1, rtol=0, atol=_SINGLE_PRECISION) else box * scales


def _checked_index(window: int | tuple[int, int], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the window that a user asks for as an index into a grid of this shape."""
    index = tuple(units.integer(i, "window") for i in np.atleast_1d(window).tolist())
    if len(index) != len(shape) or not np.less(index, shape).all():
        raise GHMCError(f"There is no window {window}: the profile's windows have the shape {shape}.")
    return index


def _weighted_frames(results: Results, wanted: tuple[int, ...] | None, stride: int) -> dict[tuple[int, ...], Frames]:
    """Return the frames of the `wanted` window, or of all that have a free energy, by their index in the profile.

    If all are wanted, the weights of each window sum to its probability, up to a common factor.
    """
    axes = results.profile._axes
    heights = results.profile.free_energy
    by_index = {}
    for window in results.manifest.windows:
        index = grid_index(axes, window.targets)
        is_in_profile = is_on_grid(axes, window.targets) and np.isfinite(heights[index])
        if not is_in_profile or wanted not in (None, index):
            continue
        frames = _read_frames(results, window, stride, may_be_lost=wanted is None)
        if not len(frames):
            continue
        probability = 1.0
        if wanted is None:
            cell_size = np.prod([axis.widths[i] for axis, i in zip(axes, index, strict=True)])
            probability = cell_size * np.exp(-heights[index] / results.manifest.settings.kt)
        by_index[index] = replace(frames, weights=probability * frames.weights / frames.weights.sum())
    return by_index


def _read_frames(results: Results, window: Window, stride: int, may_be_lost: bool) -> Frames:
    """Return a window's intact frames, with warnings about damage. To have none is an error, unless all were lost."""
    folder = results.directory.window(results.manifest, window)
    progress = folder.inspect()
    for loss in progress.losses + progress.lost_frames:
        warn(loss)
    frames = folder.read_frames(progress, stride)
    if not len(frames):
        targets = results.manifest.show(window)
        if not (may_be_lost and progress.lost_frames):
            raise GHMCError(f"The window at {targets} has no frames. Let the run go on, or extend it.")
        warn(f"The window at {targets} has no frames left, so averages lack its share.")
    return frames


def compute_coordinate(
    coordinate: Coordinate, trajectory: mdtraj.Trajectory, system: openmm.System | None = None
) -> Array:
    """Return the value of a coordinate at each frame. Molecules that the box splits are made whole first.

    Parameters
    ----------
    coordinate : Coordinate
        Any of the package's coordinates, such as a `Distance` or an `Expression`.
    trajectory : mdtraj.Trajectory
        The frames, from `load_trajectory` or from any other source.
    system : openmm.System, optional
        By default, centres of mass use the elements' masses. Pass the System where its masses differ, as with
        repartitioned hydrogens, or where the coordinate uses virtual sites or global parameters.

    Returns
    -------
    numpy.ndarray
        One value for each frame. Lengths are in nm, and angles in rad.

    Examples
    --------
    >>> import mdtraj
    >>> from omm_ghmc import Distance, compute_coordinate
    >>> trajectory = mdtraj.load("systems/alanine-dipeptide/alanine-dipeptide.pdb")
    >>> ours = compute_coordinate(Distance(4, 14), trajectory)
    >>> theirs = mdtraj.compute_distances(trajectory, [(4, 14)])[:, 0]
    >>> bool(abs(ours - theirs).max() < 1e-6)
    True
    """
    import mdtraj

    if not isinstance(trajectory, mdtraj.Trajectory):
        raise GHMCError(f"trajectory must be an mdtraj.Trajectory, not {type(trajectory).__name__}.")
    has_cells = trajectory.unitcell_vectors is not None
    periodic = has_cells and (system is None or system.usesPeriodicBoundaryConditions())
    if system is None:
        system = _system_of_elements(trajectory.topology)
    model = Model(trajectory.topology.to_openmm(), system)
    if periodic:
        boxes = [box_of(reducePeriodicBoxVectors(np.tril(box).tolist())) for box in trajectory.unitcell_vectors]
    else:
        boxes = [np.zeros((3, 3))] * max(len(trajectory), 1)
    model.particles.box[:] = boxes[0]
    coordinates = CoordinateSet([coordinate], model.particles)

    values = np.empty(len(trajectory))
    for i, frame in enumerate(trajectory.xyz):
        positions = frame.astype(float)
        model.particles.box[:] = boxes[i]
        model.molecules.make_whole(positions, boxes[i])
        coordinates.check_centres(positions)
        values[i] = coordinates.values(positions)[0]
    return values


def _system_of_elements(topology: mdtraj.Topology) -> openmm.System:
    """Return a System without forces that has the elements' masses, or equal masses if no atom has an element."""
    masses = [atom.element.mass if atom.element else 0.0 for atom in topology.atoms]
    if not any(masses):
        masses = [1.0] * len(masses)
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    return system
