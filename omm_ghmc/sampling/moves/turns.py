"""The kernels of jumps: rigid turns about rotatable bonds.

A turn keeps every constraint and the volume of configuration space. Against that volume, the chain's density is
exp(-V/kT) √det G.
"""

import math

from omm_ghmc.geometry.manifold.observables import log_determinant
from omm_ghmc.geometry.manifold.projections import linearize, project_velocities
from omm_ghmc.sampling.rattle import evaluate_potential
from omm_ghmc.sampling.state import Chain, copy_phase, inside_walls
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import copy_rows, cross, dot, minus, plus_times, row, set_row, times

BINS = 36  # round the circle, from -π
BIN_WIDTH = 2 * math.pi / BINS
_NEARBY = 2  # bins on either side, which dynamics reaches by itself and no jump aims for
_LARGEST_EXPONENT = 700.0  # exp overflows soon after
_ROUNDING = 1e-7  # how far a turn may change a constraint


@record
class Rotors:
    """The torsions that can be turned."""

    torsions: Indices2D  # by rotor: the atoms a, b, c and d
    moving_starts: Indices  # by rotor, and the end of the last
    moving: Indices  # the atoms beyond c
    densities: Floats2D  # of proposed angles, by rotor and bin
    chosen: Indices  # the rotors that jump
    normals: Floats2D  # standard normal numbers, for new velocities


@entry
def try_jumps(chain: Chain, rotors: Rotors, uniforms: Floats2D) -> int:
    """Try a jump of a random rotor for each row of four uniform numbers, and return how many were accepted.

    If any was, the velocities are drawn afresh.
    """
    accepted = 0
    for i in range(len(uniforms)):
        rotor = rotors.chosen[int(uniforms[i, 0] * len(rotors.chosen))]
        accepted += _jump(chain, rotors, rotor, uniforms[i, 1], uniforms[i, 2], uniforms[i, 3])
    if accepted:
        state = chain.current
        for i in range(len(rotors.normals)):
            spread = math.sqrt(chain.thermostat.kt * chain.metric.inverse_masses[i])
            set_row(state.velocities, i, times(spread, row(rotors.normals, i)))
        project_velocities(chain.constraints, chain.metric, state.point, state.point.factors, state.velocities)
    return accepted


@entry
def measure_angles(chain: Chain, rotors: Rotors, out: Floats) -> None:
    """Fill `out` with the present angle of each rotor."""
    for rotor in range(len(out)):
        out[rotor] = _angle(chain.current.point.positions, rotors.torsions[rotor])


@entry
def scan_rotor(chain: Chain, rotors: Rotors, rotor: int, out: Floats) -> None:
    """Fill `out` with the logarithm of the density round the circle, by bin, relative to the present state."""
    here = _bin(_angle(chain.current.point.positions, rotors.torsions[rotor]))
    out[here] = 0.0
    for offset in range(1, BINS):
        out[(here + offset) % BINS] = _turn(chain, rotors, rotor, offset * BIN_WIDTH)


@kernel
def _jump(chain: Chain, rotors: Rotors, rotor: int, for_bin: float, within_bin: float, for_test: float) -> bool:
    """Draw an angle away from the present one, and apply the Metropolis-Hastings test, with three uniform numbers."""
    density = rotors.densities[rotor]
    angle = _angle(chain.current.point.positions, rotors.torsions[rotor])
    here = _bin(angle)
    there = _draw_bin(density, here, for_bin)
    back_over_forth = density[here] * _far_weight(density, here) / (density[there] * _far_weight(density, there))
    log_ratio = _turn(chain, rotors, rotor, (there + within_bin) * BIN_WIDTH - math.pi - angle)
    if not for_test < back_over_forth * math.exp(min(log_ratio, _LARGEST_EXPONENT)):
        return False
    before, after = chain.current.point.residuals, chain.trial.point.residuals
    for i in range(len(after)):
        if abs(after[i] - before[i]) > _ROUNDING:  # a coordinate that only some geometries let turn
            return False
    copy_phase(chain.trial, chain.current)
    return True


@kernel
def _turn(chain: Chain, rotors: Rotors, rotor: int, angle: float) -> float:
    """Make `chain.trial` the turned state, and return the logarithm of its density over the present one."""
    old, new = chain.current, chain.trial
    x = new.point.positions
    copy_rows(old.point.positions, x)
    _rotate(rotors, rotor, angle, x)
    if not (linearize(chain.constraints, chain.metric, new.point) and inside_walls(chain.walls, x)):
        return -math.inf
    evaluate_potential(chain, new, True)
    log_ratio = (old.energy - new.energy) / chain.thermostat.kt
    log_ratio += log_determinant(chain.constraints, chain.metric, new.point) / 2
    log_ratio -= log_determinant(chain.constraints, chain.metric, old.point) / 2
    return log_ratio if log_ratio < math.inf else -math.inf


@kernel
def _rotate(rotors: Rotors, rotor: int, angle: float, x: Floats2D) -> None:
    """Turn the moving atoms about b-c, by Rodrigues's formula: r ← r cos + (n × r) sin + n (n · r) (1 - cos)."""
    pivot = row(x, rotors.torsions[rotor, 2])
    bond = minus(pivot, row(x, rotors.torsions[rotor, 1]))
    n = times(1 / math.sqrt(dot(bond, bond)), bond)
    sine, cosine = math.sin(angle), math.cos(angle)
    for i in range(rotors.moving_starts[rotor], rotors.moving_starts[rotor + 1]):
        r = minus(row(x, rotors.moving[i]), pivot)
        turned = plus_times(plus_times(pivot, cosine, r), sine, cross(n, r))
        set_row(x, rotors.moving[i], plus_times(turned, (1 - cosine) * dot(n, r), n))


@kernel
def _angle(x: Floats2D, atoms: Indices) -> float:
    """Return the dihedral of four atoms of one molecule."""
    first = minus(row(x, atoms[1]), row(x, atoms[0]))
    axis = minus(row(x, atoms[2]), row(x, atoms[1]))
    far_normal = cross(axis, minus(row(x, atoms[3]), row(x, atoms[2])))
    return math.atan2(math.sqrt(dot(axis, axis)) * dot(first, far_normal), dot(cross(first, axis), far_normal))


@kernel
def _bin(angle: float) -> int:
    return int((angle + math.pi) / BIN_WIDTH) % BINS


@kernel
def _far_weight(density: Floats, here: int) -> float:
    """Return the sum of the density over the bins that a jump from here can reach."""
    total = 0.0
    for offset in range(_NEARBY + 1, BINS - _NEARBY):
        total += density[(here + offset) % BINS]
    return total


@kernel
def _draw_bin(density: Floats, here: int, uniform: float) -> int:
    """Return one of the bins that a jump from here can reach, with a probability in proportion to the density."""
    there = here
    left = uniform * _far_weight(density, here)
    for offset in range(_NEARBY + 1, BINS - _NEARBY):
        if left >= 0:
            there = (here + offset) % BINS
            left -= density[there]
    return there
