"""What is slow about a guest in a funnel, though no torsion shows it: which way round it lies, and the site's water."""

from collections.abc import Sequence

import numpy as np

from omm_ghmc.engines.driver.driver import Driver
from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.geometry.coordinates.axial import AxisFinder, Orientation, SolventInSite
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.funnel import Funnel
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.model.complexes.guests import guest_and_host, heavy_atoms, solvent_atoms, two_ends
from omm_ghmc.model.model import Model
from omm_ghmc.support.units import Array

_BURIED = 0.15  # nm beyond the start, which is half the width of a water


def funnel_about(coordinates: Sequence[Coordinate], restraints: Sequence[Restraint]) -> Funnel | None:
    """Return the first funnel that lies about one of a profile's coordinates."""
    definitions = [coordinate._definition() for coordinate in coordinates]
    funnels = (restraint for restraint in restraints if isinstance(restraint, Funnel))
    return next((funnel for funnel in funnels if funnel.displacement._definition() in definitions), None)


def watch_pose(
    model: Model, funnel: Funnel, positions: Array, bound: Sequence[float] | None, flatten: bool
) -> list[Watched]:
    """Return the guest's orientation and the solvent in its site, as far as the System has them.

    The site is where the deeper half of the guest starts, or the middle of the `bound` range if it starts elsewhere.
    """
    finder = AxisFinder(funnel.displacement, model.particles)
    guest = heavy_atoms(model, guest_and_host(model, funnel.displacement)[0])
    watched = []
    if len(guest) > 1:
        ends = sorted(two_ends(guest, positions), key=lambda end: finder.cylindrical(positions, end)[0].mean())
        treatment = "flatten" if flatten else ""
        watched.append(Watched("the guest's orientation", [], None, False, treatment, guest_ends=ends))
    if _solvent(model, funnel):
        heights = finder.cylindrical(positions, guest.tolist())[0]
        site = heights[heights <= np.median(heights)].mean()
        if bound and not bound[0] <= heights.mean() <= bound[1]:
            site = np.mean(bound)
        watched.append(Watched("the water in the site", [], None, False, "", site_height=round(float(site), 3)))
    return watched


def pose_coordinate(item: Watched, model: Model, funnel: Funnel) -> Coordinate:
    """Return the coordinate of something that `watch_pose` listed."""
    if item.site_height is not None:
        return SolventInSite(funnel.displacement, item.site_height, _solvent(model, funnel))
    tail, head = item.guest_ends
    return Orientation(tail, head, funnel.displacement)


def is_buried(target: float, start: float, far_end: float, watched: Sequence[Watched]) -> bool:
    """Return whether a guest that starts in a site with solvent would plug that site, when held at `target`.

    Steered there from the far end, it would shut water in beneath it for longer than any run lasts.
    """
    sites = [item.site_height for item in watched if item.site_height is not None]
    starts_bound = any(abs(start - site) < abs(far_end - site) for site in sites)
    return bool(starts_bound and (target - start) * np.sign(far_end - start) < _BURIED)


def is_left_behind(item: Watched, driver: Driver, funnel: Funnel) -> bool:
    """Return whether this is a torsion of the host that now lies outside the region of local moves round the guest.

    It then stands still for nearly all steps, so a bias would only add noise, and a sweep would move the whole box.
    """
    if driver.local_moves is None or not item.atoms:
        return False
    _, host = guest_and_host(driver.model, funnel.displacement)
    return bool(np.isin(item.atoms, host).all()) and not driver.local_moves.surrounds(item.atoms)


def _solvent(model: Model, funnel: Funnel) -> list[int]:
    return np.setdiff1d(solvent_atoms(model), np.concatenate(guest_and_host(model, funnel.displacement))).tolist()
