"""The model's exact profile. Its parts are independent at a fixed θ, so each is a small quadrature.

Nothing here uses omm_ghmc or OpenMM.
"""

import numpy as np

from . import model
from .model import KT


def exact_rises(case):
    """How much the free energy and the Fixman term rise from the first window to the last, in kJ/mol."""
    if "held_displacement" in case:  # it differs from the angle by a constant factor in Z
        case = case | {"held_angle"}
    first, last = (_heights(case, angle) for angle in model.ANGLES)
    free_energy, fixman_term = last - first
    if "slow_growth" not in case:  # two windows are joined by the trapezoid rule
        mean_forces = [_mean_force(case, angle) for angle in model.ANGLES]
        free_energy = np.trapezoid(mean_forces, model.ANGLES) + fixman_term
    return free_energy, fixman_term


def _mean_force(case, angle, step=1e-4):
    """The slope of the free energy without its Fixman term."""
    free_energy, fixman_term = (_heights(case, angle + step) - _heights(case, angle - step)) / (2 * step)
    return free_energy - fixman_term


def _heights(case, angle):
    bend = angle - model.MIDDLE
    chain, fixman_term = _chain(case, angle)
    free_energy = chain + _pair(case, bend) + _box(case, bend)
    if "frozen" in case:
        free_energy += bend * model.BY_ANCHOR * model.ANCHOR_AT[0]
    if "held_distance" in case:
        free_energy += bend * model.BY_ANCHOR * model.HELD_DISTANCE
    return np.array([free_energy, fixman_term])


def _pair(case, bend):
    def lennard_jones(r):
        return 4 * model.epsilon(case) * ((model.SIGMA / r) ** 12 - (model.SIGMA / r) ** 6)

    r = np.arange(0.2005, 0.8, 0.001)  # the cutoff lies between two points
    shift = 0 if "plain_cutoff" in case else lennard_jones(model.CUTOFF)
    stretch = r - model.TETHER
    energy = model.TETHER_STIFFNESS / 2 * stretch**2 + bend * model.BY_PAIR * stretch
    energy += np.where(r < model.CUTOFF, lennard_jones(r) - shift, 0)
    return -KT * np.log(np.sum(r**2 * np.exp(-energy / KT)))


def _box(case, bend):
    """The volume's density is exp(-PV/kT) V^n, with n the groups of particles that are free to go anywhere.

    The shifted energy's term in 1/V is left out: it is about 0.01 kJ/mol here, and alike in every window.
    """

    def energy(side):
        return bend * model.BY_SIDE * np.abs(model.PROBE - side * np.round(model.PROBE / side))

    if "vacuum" in case:
        return 0
    if not case & {"pressure", "barostat"}:
        return energy(model.SIDE)
    groups = 4 - len(case & {"frozen", "held_distance"})  # the chain, the pair and two idle particles
    volume = np.arange(1, 600, 0.1)
    enthalpy = energy(np.cbrt(volume)) + model.PRESSURE * model.BAR * volume
    enthalpy += model.side_stiffness(case) / 2 * (np.cbrt(volume) - model.SIDE_TARGET) ** 2
    return -KT * np.log(np.sum(volume**groups * np.exp(-enthalpy / KT)))


def _chain(case, angle):
    """The chain's free energy and the Fixman term.

    The density of the angles is exp(-V/kT) sin θ sin θ₂ √det G(bonds). Holding the coordinates multiplies it by √Z,
    so the Fixman term, -kT ln ⟨Z^(-1/2)⟩ in the held ensemble, is kT ln ⟨√Z⟩ under that density.
    """
    seconds = [model.HELD_ANGLE] if "held_angle" in case else np.linspace(0.5, 2.9, 17)
    second, torsion = (grid.ravel() for grid in np.meshgrid(seconds, np.linspace(0, 2 * np.pi, 32, endpoint=False)))
    x = model.chain_positions(angle, second, torsion)
    gram = _gram(case, x)
    of_bonds = np.linalg.det(gram[..., :3, :3])
    density = np.sin(angle) * np.sin(second) * np.sqrt(of_bonds[0])
    density *= np.exp(-_chain_energy(case, angle, second, torsion, x) / KT)
    root_z = np.sqrt(np.linalg.det(gram) / of_bonds).mean(axis=0)
    return -KT * np.log(density.sum()), KT * np.log(np.average(root_z, weights=density))


def _chain_energy(case, angle, second, torsion, x):
    opening = second - model.SECOND_ANGLE
    barrier, by_torsion = model.torsion_terms(case)
    slope = by_torsion * (np.cos(torsion) + np.cos(2 * torsion)) + model.BY_ANGLE * opening
    energy = barrier * np.sin(torsion) ** 2 + model.ANGLE_STIFFNESS / 2 * opening**2
    energy += (angle - model.MIDDLE) * slope
    if "restraint" in case:
        ends = np.linalg.norm(x[:, 3] - x[:, 0], axis=1)
        energy += model.RESTRAINT_STIFFNESS / 2 * (ends - model.RESTRAINT_TARGET) ** 2
    if "funnel" in case:
        energy += _funnel_energy(x[:, 3] - x[:, 0], **model.FUNNEL)
    if "virtual_site" in case:
        energy += model.SITE_STIFFNESS / 2 * np.sum(((x[:, 0] + x[:, 3]) / 2 - x[:, 1]) ** 2, axis=1)
    return energy


def _funnel_energy(ends, radius, stiffness, cone_end, angle):
    """The middle bond lies along x. A parabola joins the cone to the cylinder."""
    depths = np.maximum(cone_end - ends[:, 0], -0.15)
    wall = radius + np.tan(angle) * np.where(depths < 0.15, (depths + 0.15) ** 2 / 0.6, depths)
    return stiffness / 2 * np.maximum(0, np.hypot(ends[:, 1], ends[:, 2]) - wall) ** 2


def _gram(case, x):
    """G = ∇ξᵀ M⁻¹ ∇ξ with the bonds first, by direction of the anchor and by shape of the chain."""
    rows = [_distance_gradient(bead, bead + 1, x[:, bead + 1] - x[:, bead]) for bead in range(3)]
    rows.append(_angle_gradient(x, 1))
    if "held_angle" in case:
        rows.append(_angle_gradient(x, 2))
    if "held_distance" in case:
        rows.append(_distance_gradient(2, model.ANCHOR, _directions()[:, None]))
    gradients = np.stack(np.broadcast_arrays(*rows), axis=-3).reshape(-1, len(x), len(rows), 15)
    masses = model.coupled_masses(case) if "mass_matrix" in case else np.diag(model.masses(case))
    inverse = np.linalg.pinv(masses[:5, :5])  # which is 0 for a frozen anchor
    return gradients @ np.kron(inverse, np.eye(3)) @ gradients.swapaxes(-1, -2)


def _distance_gradient(start, end, vector):
    gradient = np.zeros((*vector.shape[:-1], 5, 3))
    gradient[..., end, :] = vector / np.linalg.norm(vector, axis=-1, keepdims=True)
    gradient[..., start, :] = -gradient[..., end, :]
    return gradient


def _angle_gradient(x, vertex):
    gradient = np.zeros((len(x), 5, 3))
    for end, other in ((vertex - 1, vertex + 1), (vertex + 1, vertex - 1)):
        arm = (x[:, end] - x[:, vertex]) / model.BOND
        other_arm = (x[:, other] - x[:, vertex]) / model.BOND
        cosine = np.sum(arm * other_arm, axis=1, keepdims=True)
        gradient[:, end] = (cosine * arm - other_arm) / (model.BOND * np.sqrt(1 - cosine**2))
        gradient[:, vertex] -= gradient[:, end]
    return gradient


def _directions(count=40):
    """A Fibonacci lattice on half the sphere. Opposite directions have the same det G."""
    height = (np.arange(count) + 0.5) / count
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])
