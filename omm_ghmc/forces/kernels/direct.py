"""Lennard-Jones and short-range Coulomb forces in single precision, for proposals.

An atom's list is walked three times: for the distances, for the strengths and for the forces. One walk would be a
long chain of dependent instructions, of which a CPU can overlap fewer.
"""

from dataclasses import dataclass

import numpy as np

from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.lanes import (
    LANES,
    aligned_zeros,
    broadcast,
    load,
    signed,
    square_root,
    store,
    total,
    unsigned,
    where_less,
)
from omm_ghmc.support.jit.records import Floats2D, Indices, Indices2D, Singles, record
from omm_ghmc.support.units import COULOMB, Array

from .clusters import PLACES, Grid, place_of
from .neighbours import Lists, NeighbourList, entries_of, gaps_from, position_of, read_entry
from .pair_types import NO_ROW, PairTypes, describe_slots, make_pair_types, row_for
from .radial import (
    COULOMB_ONLY,
    CUT,
    ENERGY_SWITCH,
    FORCE_SWITCH,
    GENERAL,
    POWERS,
    Polynomial,
    Radial,
    Switch,
    energy_switch,
    force_switch,
    horner,
    make_radial,
)

BUFFER = 0.065  # nm; a wider one lists more pairs, and a narrower one is rebuilt more often
_TINY = 1e-12  # nm²; keeps 1/r finite for a site that lies on another and has no terms with it


@dataclass(frozen=True)
class PairPotential:
    """Σ c_n / rⁿ and Coulomb's energy, between all atoms within the cutoff that are not excluded.

    `table` holds the c_n by two types and a place in POWERS. `screening` is what Coulomb's force over r lacks of 1/r³.
    """

    cutoff: float
    switch: Switch | None
    excluded: Indices2D
    types: Indices
    table: Array
    charges: Array
    screening: Polynomial


@record
class Work:
    lists: Lists
    pair_types: PairTypes  # its table holds the n c_n
    radial: Radial
    scalars: Singles  # for each entry of one list: r² and r, of which the first is then replaced by the force over r
    forces: Singles  # laid out as the clusters' places are


@inline
def _find_distances(work: Work, slot: int) -> None:
    """Write r² and r into `scalars`: a vector of each, for every cluster that the slot's atom lists."""
    entries = work.lists.entries
    places = work.lists.images.places
    scalars = work.scalars
    position = position_of(work.lists.clusters, slot)
    out = 0
    for at in entries_of(work.lists, slot):
        dx, dy, dz = gaps_from(places, read_entry(entries, at)[0], position)
        squared = dx * dx + (dy * dy + (dz * dz + _TINY))
        store(scalars, out, squared)
        store(scalars, out + LANES, square_root(squared))
        out += 2 * LANES


@inline
def _find_strengths(work: Work, slot: int, row: Singles, screening: Polynomial, form: int) -> None:
    """Turn each r² in `scalars` into the force over r: q q' (1/r³ - screening) + Σ n c_n / rⁿ⁺², with any switch.

    `row` holds the n c_n of the slot's atom with every cluster, as one vector for each power. `form` is a constant,
    so the compiler keeps one branch of the loop.
    """
    entries = work.lists.entries
    all_limits = work.lists.limits
    charges = work.pair_types.slot_charges
    scalars = work.scalars
    charge = broadcast(COULOMB * charges[slot])
    middle = broadcast(work.radial.middle)
    start = broadcast(work.radial.start)
    per_width = broadcast(work.radial.per_width)
    cube_at_cutoff = broadcast(work.radial.inverse_cube)
    repulsion_factor = broadcast(work.radial.repulsion_factor)
    attraction_factor = broadcast(work.radial.attraction_factor)
    terms = 3 if form == GENERAL else 2
    out = 0
    for at in entries_of(work.lists, slot):
        _, others, limits = read_entry(entries, at)
        squared = load(scalars, out)
        r = load(scalars, out + LANES)
        inverse_3 = 1 / (r * squared)
        strength = charge * load(charges, others) * (inverse_3 - horner(screening, squared - middle))
        if form != COULOMB_ONLY:
            inverse_2 = inverse_3 * r
            inverse_6 = inverse_3 * inverse_3
            # Each of these is -r dV/dr for one power.
            repulsion = load(row, others * terms) * inverse_6
            attraction = load(row, others * terms + LANES)
            if form == CUT:
                virial = (repulsion + attraction) * inverse_6
            elif form == FORCE_SWITCH:
                virial = repulsion * force_switch(inverse_6, cube_at_cutoff * cube_at_cutoff, repulsion_factor)
                virial += attraction * inverse_3 * force_switch(inverse_3, cube_at_cutoff, attraction_factor)
            else:
                virial = (repulsion + attraction) * inverse_6
                energy = (repulsion * 0.5 + attraction) * inverse_6 * (1 / 6)
                if form == GENERAL:
                    induction = load(row, others * terms + 2 * LANES) * inverse_2 * inverse_2
                    virial += induction
                    energy += induction * 0.25
                switch, switch_virial = energy_switch(start, per_width, r)
                virial = virial * switch + energy * switch_virial
            strength += virial * inverse_2
        store(scalars, out, where_less(squared, load(all_limits, limits), strength, 0))
        out += 2 * LANES


@inline
def _push(work: Work, slot: int) -> None:
    """Add the forces to both atoms of each pair."""
    entries = work.lists.entries
    all_places = work.lists.images.places
    scalars = work.scalars
    forces = work.forces
    position = position_of(work.lists.clusters, slot)
    fx = fy = fz = broadcast(0)
    out = 0
    for at in entries_of(work.lists, slot):
        places, others, _ = read_entry(entries, at)
        dx, dy, dz = gaps_from(all_places, places, position)
        strength = load(scalars, out)
        fx += strength * dx
        fy += strength * dy
        fz += strength * dz
        store(forces, 3 * others, load(forces, 3 * others) - strength * dx)
        store(forces, 3 * others + LANES, load(forces, 3 * others + LANES) - strength * dy)
        store(forces, 3 * others + 2 * LANES, load(forces, 3 * others + 2 * LANES) - strength * dz)
        out += 2 * LANES
    own = np.uint32(place_of(slot))
    forces[own] += total(fx)
    forces[own + LANES] += total(fy)
    forces[own + 2 * LANES] += total(fz)


@entry
def _add_pairs(work: Work, screening: Polynomial, out: Floats2D) -> None:
    """Add to `out` the forces of all the listed pairs."""
    lists = work.lists
    forces = work.forces
    for start in range(lists.grid.first * PLACES, lists.grid.end * PLACES, LANES):
        store(forces, start, broadcast(0))
    for slot in range(lists.grid.first * LANES, lists.grid.end * LANES):
        _find_distances(work, slot)
        number = row_for(work.pair_types, lists, slot)
        row = work.pair_types.rows[number]
        if number == NO_ROW:
            _find_strengths(work, slot, row, screening, signed(COULOMB_ONLY))
        elif work.radial.form == CUT:
            _find_strengths(work, slot, row, screening, signed(CUT))
        elif work.radial.form == ENERGY_SWITCH:
            _find_strengths(work, slot, row, screening, signed(ENERGY_SWITCH))
        elif work.radial.form == FORCE_SWITCH:
            _find_strengths(work, slot, row, screening, signed(FORCE_SWITCH))
        else:
            _find_strengths(work, slot, row, screening, signed(GENERAL))
        _push(work, slot)
    slots = lists.clusters.slots
    for atom in lists.grid.atoms:
        own = place_of(slots[atom])
        for axis in range(3):
            out[atom, axis] += forces[unsigned(own + axis * LANES)]


class DirectForces:
    """The forces of a pair potential. `buffer` is the list's, in nm."""

    def __init__(self, potential: PairPotential, buffer: float = BUFFER) -> None:
        self._screening = potential.screening
        cutoff = potential.cutoff
        self._neighbours = NeighbourList(len(potential.types), potential.excluded, cutoff, buffer)
        lists = self._neighbours.lists
        terms = 3 if potential.table[..., 2].any() else 2
        table = (potential.table * POWERS)[..., :terms]
        self._work = Work(
            lists=lists,
            pair_types=make_pair_types(lists, potential.charges, potential.types, table),
            radial=make_radial(cutoff, potential.switch, terms),
            scalars=aligned_zeros(0),
            forces=aligned_zeros(len(lists.clusters.places)),
        )

    def add(self, positions: Array, box: Array, out: Array) -> None:
        self._neighbours.update(positions, box, self._follow_sorting)
        _add_pairs(self._work, self._screening, out)

    def _follow_sorting(self, grid: Grid) -> None:
        """Put the charges and types in the grid's new order, and make room for the longest list."""
        work = self._work
        describe_slots(work.pair_types, work.lists.clusters, grid)
        needed = 2 * LANES * len(work.lists.images.found)
        if len(work.scalars) < needed:
            work.scalars = aligned_zeros(needed)
