"""Bonds that are far from their length, as they are when positions come in another order than the System's atoms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.support.arrays import image_shifts
from omm_ghmc.support.units import Array

_ROUGH = 0.05  # nm; a roughly built structure is off by less


@dataclass(frozen=True)
class Strain:
    """A bond with the length in nm that it was found to have, and the one that it should have."""

    atoms: tuple[int, int]
    found: float
    proper: float
    through_box: bool = False

    def describe(self, model: Model) -> str:
        """Return the end of a sentence about a structure, and the remedy."""
        if self.through_box:
            return (
                f"the bond between {model.name(*self.atoms)} joins a molecule to its own periodic image, but the "
                "System's bonds or constraints ignore the box. Leave such bonds unconstrained, and call "
                "setUsesPeriodicBoundaryConditions(True) on each bonded force and "
                "setExceptionsUsePeriodicBoundaryConditions(True) on the NonbondedForce."
            )
        return (
            f"the bond between {model.name(*self.atoms)} is {self.found:.3g} nm long, not {self.proper:.3g}. Check "
            "that it lists the atoms in the System's order, or minimise it first."
        )


def pulled_apart(pairs: Integers, coordinates: Iterable[Coordinate]) -> NDArray[np.bool_]:
    """Return for each pair whether a coordinate may stretch it on purpose."""
    pulled = np.zeros(len(pairs), bool)
    for coordinate in coordinates:
        if isinstance(coordinate, Expression) and not coordinate._angular:
            pulled |= np.isin(pairs, [point[0] for point in coordinate.points]).all(axis=1)
    return pulled


def strained_bonds(
    model: Model, positions: Array, box: Array, kt: float, held: Iterable[Coordinate] = ()
) -> Iterator[Strain]:
    """Yield the bonds that reach through the box though they cannot, and then the strained ones, the worst first."""
    for first, second in model.links_through_box(positions, box).tolist():
        gap = positions[[first]] - positions[[second]]
        nearest = gap + image_shifts(gap, box)
        yield Strain((first, second), float(np.linalg.norm(gap)), float(np.linalg.norm(nearest)), through_box=True)

    springs = model.springs
    pairs = np.vstack([model.bonds, springs.pairs])
    proper = np.append(model.lengths, springs.lengths)
    slack_of_constraints = model.lengths / 3
    slack_of_springs = model.breaking_lengths(kt) - springs.lengths
    slack = np.append(slack_of_constraints, slack_of_springs).clip(min=_ROUGH)
    gaps = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    if model.periodic:
        gaps += image_shifts(gaps, box)
    found = np.linalg.norm(gaps, axis=1)
    strain = np.abs(found - proper) / slack
    strain[pulled_apart(pairs, held)] = 0
    worst_first = np.argsort(-strain)
    for k in worst_first[: np.count_nonzero(strain > 1)]:
        yield Strain((int(pairs[k, 0]), int(pairs[k, 1])), found[k], proper[k])
