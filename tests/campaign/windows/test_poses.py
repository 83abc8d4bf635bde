"""A guest's orientation and the water in its site: followed from both ends, named, and flattened where that helps."""

import numpy as np
import openmm
import pytest
from complexes import GUEST, HOST, six_beads
from models import KT, integrate, particles
from openmm import app

from omm_ghmc import Displacement, Funnel

HEIGHT = Displacement(HOST, [GUEST, GUEST + 1], (3, 0), name="z")
QUICK = {"friction": 5, "timestep": 0.015, "steps_per_proposal": 10, "equilibration_steps": 600}
VALUES = [0.8, 1.0, 1.2]


def rod(energy):
    """The energy is a function of the height z, and of the cosine c of the rod's angle to the host's axis."""
    topology, system, positions = six_beads(well="0*r", guest=(20, 20))
    definitions = [
        "z = ((x2-x1)*(x4-x3) + (y2-y1)*(y4-y3) + (z2-z1)*(z4-z3)) / distance(g3, g4)",
        "c = ((x6-x5)*(x4-x3) + (y6-y5)*(y4-y3) + (z6-z5)*(z4-z3)) / distance(g3, g4) / 0.2",
    ]
    force = openmm.CustomCentroidBondForce(6, "; ".join([energy, *definitions]))
    force.addBond([force.addGroup(group) for group in (list(HOST), [6, 7], [3], [0], [6], [7])])
    system.addForce(force)
    return topology, system, positions


def run(model, **keywords):
    return integrate(model, HEIGHT, VALUES, restraints=[Funnel(HEIGHT, radius=0.1, stiffness=1000)], **QUICK | keywords)


def test_a_walker_from_the_far_end_shows_a_guest_that_cannot_turn_in_its_site():
    """Outside, the rod turns over, and it then comes in the wrong way round."""
    profile = run(rod("step(1.2 - z)*400*(1.2 - z)*(1 - c^2) + 80*(z - 0.9)*c"), steps=1000)
    (warning,) = [message for message in profile.warnings if "orientation" in message]
    assert warning.startswith("The guest's orientation differs between walkers at z = 0.8 nm")
    assert "flatten='auto'" in warning


def test_flattening_lets_the_guest_turn():
    profile = run(rod("22*(1 - c^2) + 12*(z - 1)*c"), steps=20_000)
    z, c = np.meshgrid(VALUES, np.linspace(-1, 1, 2001), indexing="ij")
    weights = np.exp(-(22 * (1 - c**2) + 12 * (z - 1) * c) / KT)
    exact = np.trapezoid(12 * c * weights) / np.trapezoid(weights)  # from 8 to -8, where a stuck rod has ±11
    assert "A bias flattens the guest's orientation in 3 of 3 windows." in profile.notes
    assert profile.mean_force_error.max() < 2.5
    assert (np.abs(profile.mean_force - exact) < 4 * profile.mean_force_error).all()


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
def test_water_that_gets_in_while_the_guest_is_away_is_named(tmp_path, monkeypatch):
    """A gate is open only while the guest is far out. The first of twelve waters then falls into the site."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    system = particles(0, 0, 20, *[18] * 12)
    gate = "step(1.2 - z1)*900*(1.2 - z1)*exp(-(r - 0.45)^2/0.02)"
    force = openmm.CustomCompoundBondForce(
        2, f"{gate} + 120*r^2 + 60*(z1 - 1.3)*exp(-r^4/0.02); r = sqrt(x2^2 + y2^2 + z2^2)"
    )
    force.addBond([2, 3])
    system.addForce(force)
    positions = np.vstack([[[0, 0, 0], [0, 0, -1], [0.01, 0, 0], [0.9, 0, 0]], np.arange(50, 83).reshape(11, 3)])
    z = Displacement(0, 2, (1, 0), name="z")
    keywords = QUICK | {"restraints": [Funnel(z, radius=0.1, stiffness=1000)], "steps": 1000, "output": tmp_path}
    profile = integrate((app.Topology(), system, positions), z, [0, 0.1, 1.3], **keywords)
    assert any(message.startswith("The water in the site differs between walkers") for message in profile.warnings)
    page = (tmp_path / "report.html").read_text()
    assert 'alt="Orientation and water"' in page
    assert 'alt="The guest in the funnel"' in page
