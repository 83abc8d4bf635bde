"""Which coordinates a campaign watches for hidden barriers, and what it does about each."""

import math
from collections.abc import Sequence

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Dihedral
from omm_ghmc.model.torsions import Torsions
from omm_ghmc.support.errors import GHMCError


def watch_list(driver: Driver, jumps: str | list[list[int]], flatten: str | Sequence[Coordinate]) -> list[Watched]:
    """Return the coordinates that the user lists, and the torsions near the held ones. `driver` is at the start."""
    model = driver.model
    torsions = Torsions(model, driver.coordinates, driver.settings.kt)

    def can_jump(atoms: Sequence[int]) -> bool:
        if model.is_condensed:
            return False
        _, obstacle = torsions.rotor(atoms)
        return obstacle is None

    def torsion(atoms: Sequence[int], treatment: str, listed: int = -1) -> Watched:
        name = f"the torsion of {model.name(*atoms)}"
        return Watched(name, list(atoms), 2 * math.pi, can_jump(atoms), treatment, listed)

    watched = []
    if not isinstance(flatten, str):
        for listed, coordinate in enumerate(flatten):
            _check_can_flatten(coordinate, driver)
            if isinstance(coordinate, Dihedral) and max(map(len, coordinate.points)) == 1:
                watched.append(torsion([point[0] for point in coordinate.points], "flatten", listed))
            else:
                watched.append(Watched(repr(coordinate), [], coordinate.period, False, "flatten", listed))
    if not isinstance(jumps, str):
        torsions.rotors(jumps)  # this refuses any that cannot turn
        watched += [torsion(atoms, "jumps") for atoms in jumps]

    listed_bonds = {_central_bond(item.atoms) for item in watched}
    for atoms in torsions.near(driver.sampler.positions):
        if _central_bond(atoms) in listed_bonds:
            continue
        if jumps == "auto" and can_jump(atoms):
            watched.append(torsion(atoms, "jumps"))
        elif flatten == "auto":
            watched.append(torsion(atoms, "flatten"))
        else:
            watched.append(torsion(atoms, ""))
    return watched


def _check_can_flatten(coordinate: Coordinate, driver: Driver) -> None:
    """Refuse a coordinate that names atoms which the System lacks, or that is held."""
    coordinate._atoms(driver.model.particles)
    if any(coordinate._definition() == held._definition() for held in driver.coordinates.coordinates):
        raise GHMCError(f"{coordinate!r} is held, so there is no barrier along it to flatten. Take it off that list.")


def _central_bond(atoms: Sequence[int]) -> frozenset[int]:
    """Return the two atoms about which a torsion turns. Torsions that share them count as one."""
    return frozenset(atoms[1:3])


def overlooked(stored: Sequence[Watched], wanted: Sequence[Watched]) -> list[str]:
    """Return a warning if a stored run does not watch torsions that a new one would."""
    stored_bonds = {_central_bond(item.atoms) for item in stored}
    missing = [item for item in wanted if item.atoms and _central_bond(item.atoms) not in stored_bonds]
    if not missing:
        return []
    return [
        "An earlier release chose the torsions that this run watches, and it keeps them. They leave out "
        f"{len(missing)} of the nearest to the coordinate, such as {missing[0].name}, so a hidden barrier there would "
        "go unnoticed. Run it in a new folder."
    ]
