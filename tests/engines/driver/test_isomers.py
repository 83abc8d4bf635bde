"""Steering must not leave a peptide or double bond the other way round."""

import numpy as np
import openmm
import pytest
from models import KT, PHI, alanine, integrate, particles, positions_of, simulate, springs
from openmm import app

from omm_ghmc import Angle, Dihedral, compute_coordinate, load_trajectory
from omm_ghmc.engines.driver.isomers import Isomer

BARRIER = 16 * KT


def trans_chain(ryckaert_bellemans):
    system, angles = particles(2, 4, 4, 2), openmm.HarmonicAngleForce()
    springs(system, (0, 1), (1, 2), (2, 3), stiffness=5e4)
    angles.addAngle(0, 1, 2, 2, 500)
    angles.addAngle(1, 2, 3, 2, 500)
    torsion = openmm.RBTorsionForce() if ryckaert_bellemans else openmm.PeriodicTorsionForce()
    torsion.addTorsion(
        0, 1, 2, 3, *((BARRIER, 0, -BARRIER, 0, 0, 0) if ryckaert_bellemans else (2, np.pi, BARRIER / 2))
    )
    system.addForce(angles)
    system.addForce(torsion)
    return app.Topology(), system, np.array([[-0.062, 0.136, 0], [0, 0, 0], [0.15, 0, 0], [0.212, -0.136, 0]])


@pytest.mark.parametrize("ryckaert_bellemans", [False, True])
def test_every_walker_keeps_the_isomer_of_the_start(ryckaert_bellemans, tmp_path):
    keywords = {"walkers": 12, "steps": 2400, "equilibration_steps": 6000, "trajectory_interval": 100}
    integrate(trans_chain(ryckaert_bellemans), Angle(0, 1, 2), [1.7, 2.3], output=tmp_path, **keywords)
    frames = load_trajectory(tmp_path)[0]
    assert len(frames) == 48
    assert np.cos(compute_coordinate(Dihedral(0, 1, 2, 3), frames)).max() < 0


def test_a_peptide_bond_is_watched_and_can_be_flipped_on_purpose():
    model = alanine()
    isomer = Isomer(model[1], KT, model[2])
    for coordinate, flipped in ((PHI, False), (Dihedral(1, 4, 6, 8), True)):
        simulation = simulate(model, (coordinate, 0.3))
        simulation.equilibrate(1000)
        assert simulation.coordinate_values() == pytest.approx([0.3])
        assert isomer.differs(positions_of(simulation)) == flipped
