"""Which torsions are nearest to a coordinate between two bodies."""

import numpy as np
import openmm
import pytest
from models import KT, particles, periodic
from openmm import app

from omm_ghmc import Dihedral, Displacement, Distance, Expression
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.model.torsions import Torsions

HOST, RISE = 300, 0.125  # beads; nm along x for each


def zigzag(beads, x=0.0, y=0.0, z=0.0):
    steps = np.arange(beads)
    return np.column_stack([x + RISE * steps, y + 0.08 * (steps % 2), np.full(beads, z)])


def build(molecules, coordinates, box=None):
    positions = np.vstack(molecules)
    system, first = particles(*[12] * len(positions)), 0
    for molecule in molecules:
        for i in range(first, first + len(molecule) - 1):
            system.addConstraint(i, i + 1, 0.148)
        first += len(molecule)
    model = Model(app.Topology(), periodic(system, *box) if box else system)
    return Torsions(model, CoordinateSet(coordinates, model.particles), KT), positions


def watched(molecules, *coordinates, box=None):
    """Return the first atom of each torsion's bond."""
    torsions, positions = build(molecules, coordinates, box)
    return [atoms[1] for atoms in torsions.near(positions)]


@pytest.mark.parametrize("host", [0, range(HOST)])
@pytest.mark.parametrize("ligand", [HOST, range(HOST, HOST + 6)])
@pytest.mark.parametrize("image", [0, -2])
def test_the_ligands_come_first_and_then_those_nearest_to_it(host, ligand, image):
    molecules = [zigzag(HOST), zigzag(6, x=200 * RISE + 100 * image, z=0.4)]
    found = watched(molecules, Distance(host, ligand), box=(100, 100, 100))
    assert sorted(found[:3]) == [HOST + 1, HOST + 2, HOST + 3]
    assert len(found) == 8 and set(found[3:]) <= set(range(199, 206))


@pytest.mark.parametrize("coordinate", [Distance(HOST, range(HOST)), Expression("x1", [HOST])])
def test_an_ion_gets_the_torsions_around_it(coordinate):
    found = watched([zigzag(HOST), zigzag(1, x=150 * RISE, z=0.3)], coordinate)
    assert sorted(found) == list(range(146, 154))


def test_two_large_bodies_get_their_interface():
    crossing = zigzag(250)[:, [1, 0, 2]] + [100 * RISE, -120 * RISE, 0.4]
    found = np.array(watched([zigzag(HOST), crossing], Distance(range(HOST), range(HOST, HOST + 250))))
    first, second = found[found < HOST], found[found >= HOST] - HOST
    assert len(first) >= 3 and np.abs(first - 100).max() <= 3
    assert len(second) >= 3 and np.abs(second - 120).max() <= 3


def test_a_loop_moved_against_its_own_molecule_is_the_ligand():
    found = watched([zigzag(HOST)], Distance(range(100), range(200, 205)))
    assert sorted(found[:4]) == [200, 201, 202, 203] and sorted(found[4:]) == [198, 199, 204, 205]


def test_in_a_membrane_the_solute_comes_first_though_it_is_larger_than_a_lipid():
    lipids = [zigzag(6, y=0.5 * i) for i in range(20)]
    found = watched([*lipids, zigzag(8, y=6.0, z=0.4)], Displacement(range(120), range(120, 128), "z"))
    assert sorted(found[:5]) == [121, 122, 123, 124, 125]
    assert sorted(found[5:]) == [73, 74, 75]


def test_a_flexible_solvent_is_not_watched():
    solvent = [zigzag(6, y=0.4 * i, z=0.4) for i in range(12)]
    assert sorted(watched([zigzag(5), zigzag(1, z=-0.4), *solvent], Distance(0, 5))) == [1, 2]


def test_a_coordinate_within_a_molecule_goes_by_bonds():
    found = watched([zigzag(HOST), zigzag(6, x=50 * RISE, z=0.4)], Dihedral(50, 51, 52, 53))
    assert sorted(found) == [47, 48, 49, 50, 52, 53, 54, 55]


@pytest.mark.parametrize("coordinates", [[Distance(range(HOST), HOST)], []])
def test_automatic_jumps_turn_the_ligand_before_any_positions_are_known(coordinates):
    torsions, _ = build([zigzag(HOST), zigzag(6, z=0.4)], coordinates)
    assert [min(rotor.atoms[1:3]) for rotor in torsions.rotors("auto")][:3] == [HOST + 1, HOST + 2, HOST + 3]


def test_automatic_jumps_keep_a_stored_list():
    torsions, _ = build([zigzag(HOST), zigzag(6, z=0.4)], [])
    assert [rotor.atoms for rotor in torsions.rotors("auto", kept=[[4, 3, 2, 1]])] == [(4, 3, 2, 1)]


@pytest.mark.parametrize(("element", "axes"), [(app.element.carbon, [(1, 2)]), (None, [(1, 2), (2, 3)])])
def test_a_methyl_group_on_dummy_masses_ends_a_torsion_but_has_none_of_its_own(element, axes):
    """Three carbons, two dummy masses and the site that they place. With no elements, all five are real beads."""
    topology = app.Topology()
    residue = topology.addResidue("BUT", topology.addChain())
    for index in range(6):
        topology.addAtom(f"A{index}", None if index in (3, 4) else element, residue)
    system = particles(12, 12, 12, 7.5, 7.5, 0)
    for bond in [(0, 1, 0.15), (1, 2, 0.15), (2, 3, 0.17)]:
        system.addConstraint(*bond)
    system.addConstraint(3, 4, 0.09)
    if element:
        system.addConstraint(2, 4, 0.17)
    system.setVirtualSite(5, openmm.ThreeParticleAverageSite(2, 3, 4, 0.1, 0.45, 0.45))
    model = Model(topology, system)
    torsions = Torsions(model, CoordinateSet([], model.particles), KT)
    assert [atoms[1:3] for atoms in torsions.near()] == axes
