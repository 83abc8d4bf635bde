"""Which coordinates a campaign watches for hidden barriers, and what it does about each."""

import math
from collections.abc import Sequence

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.model.torsions import Torsions
from omm_ghmc.support.errors import GHMCError


def watch_list(driver: Driver, jumps: str | list[list[int]], flatten: str | Sequence[Coordinate]) -> list[Watched]:
    """Those that the user lists, and the torsions near the held coordinates. `driver` is at the start."""
    model, torsions = driver.model, Torsions(driver.model, driver.coordinates, driver.settings.kt)
    watched: list[Watched] = []

    def torsion(atoms: Sequence[int], treatment: str, listed: int = -1) -> Watched:
        can_jump = not model.is_condensed and torsions.rotor(atoms)[1] is None
        if treatment == "auto":
            treatment = "jumps" if can_jump and jumps == "auto" else "flatten" if flatten == "auto" else ""
        return Watched(f"the torsion of {model.name(*atoms)}", list(atoms), 2 * math.pi, can_jump, treatment, listed)

    held = [coordinate._definition() for coordinate in driver.coordinates.coordinates]
    for k, coordinate in enumerate(() if isinstance(flatten, str) else flatten):
        coordinate._atoms(model.particles)
        if coordinate._definition() in held:
            raise GHMCError(
                f"{coordinate!r} is held, so there is no barrier along it to flatten. Take it off that list."
            )
        if isinstance(coordinate, Dihedral) and max(map(len, coordinate.points)) == 1:
            watched.append(torsion([point[0] for point in coordinate.points], "flatten", k))
        else:
            watched.append(Watched(repr(coordinate), [], coordinate.period, False, "flatten", k))
    if not isinstance(jumps, str):
        torsions.rotors(jumps)
        watched += [torsion(atoms, "jumps") for atoms in jumps]
    taken = {frozenset(item.atoms[1:3]) for item in watched}
    near = torsions.near(driver.sampler.positions)
    return watched + [torsion(atoms, "auto") for atoms in near if frozenset(atoms[1:3]) not in taken]


def overlooked(stored: Sequence[Watched], wanted: Sequence[Watched]) -> list[str]:
    """Return a warning if a stored run does not watch torsions that a new one would."""
    bonds = {frozenset(item.atoms[1:3]) for item in stored}
    missing = [item for item in wanted if item.atoms and frozenset(item.atoms[1:3]) not in bonds]
    if not missing:
        return []
    return [
        "An earlier release chose the torsions that this run watches, and it keeps them. They leave out "
        f"{len(missing)} of the nearest to the coordinate, such as {missing[0].name}, so a hidden barrier there would "
        "go unnoticed. Run it in a new folder."
    ]
