"""A guest's orientation and the water in its site: followed from both ends, named, and flattened where that helps."""

import numpy as np
import openmm
import pytest
from complexes import GUEST, HOST, six_beads
from models import KT, integrate, particles
from openmm import app

from omm_ghmc import Displacement, Funnel
from omm_ghmc.campaign.windows.settings import CampaignSettings

HEIGHT = Displacement(HOST, [GUEST, GUEST + 1], (3, 0), name="z")
QUICK = {"friction": 5, "timestep": 0.015, "steps_per_proposal": 10, "equilibration_steps": 600}
VALUES = [0.8, 1.0, 1.2]
# A gate is open only while the guest is far out. The water then falls into the site, where it pushes on the guest.
GATED = "step(1.2 - z1)*900*(1.2 - z1)*exp(-(r - 0.45)^2/0.02) + 120*r^2 + 60*(z1 - 1.3)*exp(-r^4/0.02)"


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


def host_with_a_tail():
    """Three beads hang from the side of the host that faces away from the site, with a slow torsion among them."""
    topology, system, positions = six_beads(box=8)
    tail = positions[3] + [[0, 0, -0.15], [0.14, 0, -0.2], [0.14, 0, -0.35]]
    chain = [3, *(system.addParticle(12) for _ in tail)]
    angles = openmm.HarmonicAngleForce()
    torsion = openmm.PeriodicTorsionForce()
    for first in range(3):
        system.getForce(0).addBond(*chain[first : first + 2], 0.15, 10_000)
    for first in range(2):
        angles.addAngle(*chain[first : first + 3], 1.9, 300)
    torsion.addTorsion(*chain, 3, 0, 10)
    system.addForce(angles)
    system.addForce(torsion)
    return topology, system, np.vstack([positions, tail])


@pytest.mark.parametrize(
    ("radius", "is_older", "is_swept"), [(0.4, False, False), (2.6, False, True), (0.4, True, True)]
)
def test_a_torsion_of_the_host_is_swept_only_where_the_region_reaches_it(monkeypatch, radius, is_older, is_swept):
    if is_older:
        monkeypatch.setattr(CampaignSettings, "spares_far_torsions", False)
    swept = []
    monkeypatch.setattr("omm_ghmc.campaign.windows.walkers.sweep", lambda *given: swept.append(given[1]) or [])
    z = Displacement(HOST, GUEST, (3, 0))
    keywords = QUICK | {"restraints": [Funnel(z, radius=0.1, stiffness=1000)], "jumps": "none", "walkers": 1}
    integrate(host_with_a_tail(), z, [0.8], steps=5000, local_moves=radius, **keywords | {"timestep": 0.005})
    assert bool(swept) == is_swept


def site(energy):
    """The energy is a function of the guest's height z1, and of r, from the site to the first of twelve waters."""
    system = particles(0, 0, 20, *[18] * 12)
    force = openmm.CustomCompoundBondForce(2, f"{energy}; r = sqrt(x2^2 + y2^2 + z2^2)")
    force.addBond([2, 3])
    system.addForce(force)
    positions = np.vstack([[[0, 0, 0], [0, 0, -1], [0.01, 0, 0], [0.9, 0, 0]], np.arange(50, 83).reshape(11, 3)])
    return app.Topology(), system, positions


def run_site(energy, values, **keywords):
    z = Displacement(0, 2, (1, 0), name="z")
    defaults = QUICK | {"restraints": [Funnel(z, radius=0.1, stiffness=1000)], "steps": 1000}
    return integrate(site(energy), z, values, **defaults | keywords)


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
def test_water_that_gets_in_while_the_guest_is_away_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    profile = run_site(GATED, [0, 0.2, 0.3, 1.3], output=tmp_path)
    assert any(message.startswith("The water in the site differs between walkers") for message in profile.warnings)
    page = (tmp_path / "report.html").read_text()
    assert 'alt="Orientation and water"' in page
    assert 'alt="The guest in the funnel"' in page


@pytest.mark.parametrize("is_dry", [False, True])
def test_no_water_is_shut_in_beneath_a_buried_guest_unless_an_older_run_did_so(monkeypatch, is_dry):
    """The mean force is 0 while the water stays out, and 60 with it in the site."""
    if not is_dry:
        monkeypatch.setattr(CampaignSettings, "spares_buried_windows", False)
    profile = run_site(GATED, [-0.1, 0, 0.1, 0.2, 1.3])
    assert (np.abs(profile.mean_force[:3]) < 10).all() == is_dry
    assert profile.mean_force[3] > 20
    assert any(note.startswith("All walkers at z = -0.1 nm") for note in profile.notes) == is_dry


@pytest.mark.parametrize(("opens_at", "is_abrupt"), [(0.2, True), (2, False)])
def test_a_start_whose_pose_ends_with_the_buried_windows_is_doubted(opens_at, is_abrupt):
    """The water is held outside the site until the guest reaches `opens_at`, and inside it from there on."""
    profile = run_site(f"300*(r - 0.9/(1 + exp((z1 - {opens_at})/0.02)))^2", [0, 0.1, 0.3, 1.3], flatten="none")
    doubts = [message for message in profile.warnings if "changes abruptly between z = 0.1 nm" in message]
    assert bool(doubts) == is_abrupt
