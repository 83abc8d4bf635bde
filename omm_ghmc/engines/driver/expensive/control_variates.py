"""Choosing a walker's control variates: they are fitted on one stretch of its chain, and judged on the next."""

import numpy as np
import scipy

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.engines.driver.tuning import energy_jumps
from omm_ghmc.estimators.core.correlation import block_means, variance_of_mean
from omm_ghmc.forces.surrogates.pairs import closeness
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.moves.schedule import Saved
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.surrogates.refinement import ControlVariates
from omm_ghmc.sampling.surrogates.sampler import SurrogateSampler
from omm_ghmc.support.units import Array

from .choices import is_small
from .surrogates import describing_pairs

_STEPS_ON_A_SURROGATE = 18_000
_FEWEST_STEPS = 400
_LONGEST_PAIR = 0.6  # nm
_MOST_PAIRS = 400
_MOST_MULTIPLIED = 15  # pairs, of which all products are taken
_FITTED_SHARE = 2 / 3  # of the stretch
_RIDGE = 1e-4  # relative to each term's sum of squares
_QUIETEST = 1e-4  # of the largest such sum, added to each; a quiet term may yet come to life
_BLOCKS = 32
_SMOOTHING = 16  # observations
_LEAST_GAIN = 2.0  # in the variance of the mean force, which a short stretch gives only roughly
_LEAST_GAIN_ON_A_SURROGATE = 1.0  # there they quieten the correction to the true potential too


def suits_control_variates(model: Model, settings: ChainSettings) -> bool:
    """Return whether they are worth a try. Where the energy jumps, their mean would not be zero."""
    is_biased = settings.scheme == "unadjusted"
    return is_small(model) and not (energy_jumps(model, settings) or settings.local_cycle or is_biased)


def choose_control_variates(driver: Driver, most_calls: int) -> Saved | None:
    """Return what `ControlVariates` needs, with the "gain" that they showed, or None if they did not help.

    The chain must be in equilibrium. Unless it has a surrogate, it runs on for `most_calls` steps.
    """
    if driver.volume_moves or driver.parts.flattened or any(rotor.jumps for rotor in driver.parts.rotors):
        return None  # these moves lead to states unlike those of the fit
    sampler = driver.sampler
    steps = most_calls
    least_gain = _LEAST_GAIN
    if isinstance(sampler, SurrogateSampler) and sampler.has_surrogate:
        sampler = sampler.start_inner()
        sampler.draw_velocities()
        steps = _STEPS_ON_A_SURROGATE
        least_gain = _LEAST_GAIN_ON_A_SURROGATE
    basis = _basis(driver)
    if steps < _FEWEST_STEPS or not basis["atoms"]:
        return None
    seen = _observations(sampler, basis, steps)
    plain, averaged, terms = np.split(seen, np.array([1, 2]) * len(driver.targets), axis=1)
    fitted = slice(round(_FITTED_SHARE * len(seen)))
    set_aside = slice(fitted.stop, None)
    if not np.isfinite(seen).all() or fitted.stop < _FEWEST_STEPS / 4:
        return None
    refined = averaged[set_aside] - terms[set_aside] @ _coefficients(terms[fitted], averaged[fitted])
    gain = float(np.min(_variance(plain[set_aside]) / _variance(refined)))
    if not gain > least_gain:
        return None
    return basis | {"coefficients": _coefficients(terms, averaged).T.tolist(), "gain": gain}


def _basis(driver: Driver) -> Saved:
    """Return the pairs, with those first that are short and near the atoms of the coordinates."""
    positions = driver.sampler.positions
    pairs = describing_pairs(driver)
    s = closeness(pairs, positions)
    of_coordinates = np.intersect1d(driver.coordinates.table.slot_atoms, np.flatnonzero(driver.model.masses))
    touches = np.isin(pairs.atoms, of_coordinates).any(axis=1)
    nearness = np.zeros(len(positions))  # of each atom to the coordinates' atoms
    np.maximum.at(nearness, pairs.atoms[touches], s[touches, None])
    order = np.argsort(-s * nearness[pairs.atoms].min(axis=1, initial=np.inf) * (1 + touches), kind="stable")
    chosen = order[s[order] > 1 / _LONGEST_PAIR][:_MOST_PAIRS]
    centres = s[chosen[:_MOST_MULTIPLIED]]
    return {"atoms": pairs.atoms[chosen].tolist(), "shifts": pairs.shifts[chosen].tolist(), "centres": centres.tolist()}


def _observations(sampler: Sampler, basis: Saved, steps: int) -> Array:
    """Run the chain, and return what `ControlVariates` saw of it."""
    watching = ControlVariates(sampler, basis)
    with sampler.off_the_record(), sampler.overriding(sampler.chain.observer, refinement=watching.refinement):
        sampler.sample(steps)
    return np.array(watching.seen)


def _coefficients(terms: Array, forces: Array) -> Array:
    """Return the ridge regression of the forces on the terms, with a column for each coordinate.

    The slow part of the noise sets the error of a mean, so running means count as much as single observations.
    """
    centred = _with_running_means(terms)
    normal = centred.T @ centred
    scales = np.sqrt(normal.diagonal() + _QUIETEST * normal.diagonal().max() + 1e-300)[:, None]
    scaled = normal / scales / scales.T + _RIDGE * np.eye(len(normal))
    return scipy.linalg.solve(scaled, centred.T @ _with_running_means(forces) / scales, assume_a="pos") / scales


def _with_running_means(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    return np.vstack([centred, np.sqrt(_SMOOTHING) * scipy.ndimage.uniform_filter1d(centred, _SMOOTHING, axis=0)])


def _variance(forces: Array) -> Array:
    """Return the variance of each column's mean."""
    blocks = block_means(forces - forces.mean(axis=0), np.ones(len(forces)), _BLOCKS)
    return variance_of_mean([blocks]) + 1e-300
