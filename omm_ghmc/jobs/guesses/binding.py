"""The coordinate of a binding free energy for a bound complex: its axis, funnel, windows and bound range."""

import json
import math
import textwrap

import numpy as np

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.complexes.guests import molecules_of
from omm_ghmc.model.complexes.way_out import WayOut, find_host, find_way_out
from omm_ghmc.model.model import Model
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

# All in nm.
_SPACING = 0.1  # of the windows in solvent; without it, wells are sharper and windows cheap, so there are twice as many
_INWARDS = 0.25  # from the site to the first window
_UNBOUND = 0.9  # between the host's and the guest's atoms, at the last window
_CONTACT = 0.3  # between those, where the bound range and the cone end
_RADIUS = 0.2  # of the cylinder
_ROOM_IN_SITE = 0.5  # from the guest's centre to the wall
_WALL_DEPTH = 0.15  # beyond which the guest does not get
_NARROWEST_WAY = 0.2  # from the axis to the host's atoms
_FAR_OFF_AXIS = 0.3

_STIFFNESS = 2000  # kJ/mol/nm²

_LINES = """\
name = "z"
# The axis runs from a group of the host's atoms below the site to one at its mouth, from which z is measured.
displacement = [
    {outer},
    {guest},
]
axis = [
    {inner},
    {outer},
]
# The guest starts at z = {way.site:.2f} nm, and the host ends at {way.rim:.2f} nm.
windows = {{ start = "{start:.1f} nm", stop = "{stop:.1f} nm", step = "{spacing} nm" }}
bound = ["{start:.1f} nm", "{leaves:.1f} nm"]
funnel = {{ radius = "{radius} nm", stiffness = "{stiffness} kJ/mol/nm^2", cone_end = "{leaves:.1f} nm", \
angle = "{angle} deg" }}"""


def checked_host(model: Model, positions: Array, guest: Integers, selection: str) -> Integers:
    """Return the atoms of the selected guest's host. The guest must be one molecule, and should be the smaller."""
    _, firsts = np.unique(model.molecules.labels[guest], return_index=True)
    if len(firsts) > 1:
        raise GHMCError(
            f"The guest {selection!r} has atoms in {len(firsts)} molecules: {model.name(*guest[firsts].tolist())}. "
            "Select one molecule, such as by its resname or resSeq. index and resid count from 0."
        )
    host = find_host(model, guest, positions)
    size = np.count_nonzero(molecules_of(model, guest.tolist()))
    if size > len(host):
        warn(
            f"The guest {selection!r} has {size:,} atoms, and its host only {len(host):,}. --guest names the molecule "
            "that leaves. If the two are the wrong way round, delete this job and select the other."
        )
    return host


def describe_partners(model: Model, guest: Integers, host: Integers) -> list[str]:
    """Return a line that names the guest's atoms, and one for the host's."""
    lines = [f"Guest: {model.name(*guest.tolist())}", f"Host: {model.name(*host.tolist())}"]
    size = np.count_nonzero(molecules_of(model, guest.tolist()))
    if size > len(guest):
        lines[0] += f", in a molecule of {size:,} atoms"
    return lines


def binding_coordinate(model: Model, positions: Array, guest: Integers, host: Integers, selection: str) -> str:
    """Return the lines of [[coordinate]] that take the selected guest out of its host, and warn of what may not do."""
    way = find_way_out(model, guest, host, positions)

    start = _on_grid(way.site - _INWARDS)
    leaves = _on_grid(way.rim + way.guest_radius / 2 + _CONTACT)
    stop = _on_grid(way.rim + way.guest_radius + _UNBOUND)
    slope = (way.offset + _ROOM_IN_SITE - _RADIUS) / (leaves - way.site)
    _warn_of_the_way(way)
    if model.periodic:
        _warn_of_the_box(way, stop, model.particles.box.diagonal().min())
    return _LINES.format(
        inner=_listed(way.inner),
        outer=_listed(way.outer),
        guest=json.dumps(selection, ensure_ascii=False),
        way=way,
        start=start,
        stop=stop,
        spacing=_SPACING if model.is_condensed else _SPACING / 2,
        leaves=leaves,
        radius=_RADIUS,
        stiffness=_STIFFNESS,
        angle=5 * math.ceil(math.degrees(math.atan(slope)) / 5),
    )


def _on_grid(height: float) -> float:
    return round(height / _SPACING) * _SPACING + 0  # adding 0 turns −0.0 into 0.0


def _listed(atoms: list[int]) -> str:
    return "\n     ".join(textwrap.wrap(str(atoms), 110))


def _warn_of_the_way(way: WayOut) -> None:
    """Warn if the host blocks the axis, or if that misses the guest."""
    if way.clearance < _NARROWEST_WAY:
        warn(
            f"The guest has no straight way out: the best one passes {way.clearance:.2f} nm from an atom of the host. "
            "The host must open for it, which can be too slow to sample. Look at the picture that check draws."
        )
    if way.offset > _FAR_OFF_AXIS:
        warn(
            f"The axis passes {way.offset:.2f} nm from the guest, since no groups of the host's atoms lie on its way "
            "out. Look at the picture that check draws, and choose other groups if the funnel does not suit."
        )


def _warn_of_the_box(way: WayOut, stop: float, width: float) -> None:
    """Warn unless the guest at the last window is clear of the host's images, whichever way the host turns."""
    height, offset = way.host_centre
    from_centre = math.hypot(stop - height, offset + _RADIUS)
    clear_of_images = from_centre + way.guest_radius + _UNBOUND + way.host_radius
    needed = max(clear_of_images, 2 * math.hypot(stop, _RADIUS + _WALL_DEPTH))
    if width < needed:
        warn(
            f"The box is too small: it is {width:.2f} nm across, and needs {math.ceil(10 * needed) / 10:.1f} nm for "
            "the unbound guest to be clear of the host's periodic images. Solvate the complex again in a larger one."
        )
