"""Binding to a host that tumbles: the exact answer in a funnel, and what is refused before any sampling."""

import json
import re

import numpy as np
import openmm
import pytest
from complexes import BOUND, FUNNEL, GUEST, HEIGHT, HOST, VALUES, exact_binding, six_beads
from models import external, integrate, particles, slab
from openmm import app

from omm_ghmc import Displacement, Distance, Funnel, GHMCError, GHMCWarning, Restraint, load_profile, slow_growth

QUICK = {"friction": 5, "timestep": 0.03, "equilibration_steps": 200, "steps_per_proposal": 10}
ALONG_Z = Displacement(HOST, GUEST, "z")
TUBE = Restraint(Distance(HOST, GUEST, axes="xy"), 1000, upper=0.3)


class Sampling(Exception):
    """The set-up was accepted."""


def begin(model, coordinate, values=VALUES, bound=BOUND, **keywords):
    def stop(done, total):
        raise Sampling

    integrate(model, coordinate, values, bound=bound, progress=stop, **QUICK | keywords)


def assert_exact(value, error):
    assert error < 0.3
    assert abs(value - exact_binding()) < 4 * error


def test_a_narrow_funnel_gives_the_exact_answer():
    profile = integrate(six_beads(), HEIGHT, VALUES, restraints=[FUNNEL], steps=5000, **QUICK)
    value, error, warnings, _ = profile._binding(BOUND)
    assert_exact(value, error)
    assert warnings == []


def test_so_does_a_soft_cone_over_the_plateau_through_images_and_a_restrained_host_is_named():
    topology, system, positions = six_beads(box=5)
    positions[GUEST] += [5, 0, -10]
    funnel = Funnel(HEIGHT, radius=0.2, stiffness=300, cone_end=1.7, angle=0.1)
    on_host = {
        "restraints": [Restraint(Distance(1, 4), 500, target=1.4), funnel],
        "constraints": [(Distance(2, 5), 1.6)],
    }
    profile = integrate((topology, system, positions), HEIGHT, VALUES, steps=5000, **QUICK | on_host)
    with pytest.warns(GHMCWarning, match=r"restrained host, under Distance\(2, 5\) held.*Distance\(1, 4\)") as caught:
        assert_exact(*profile.binding_free_energy(BOUND))
    assert len(caught) == 1


def test_local_moves_while_all_of_the_axis_stands_still():
    """With no well and a cylinder, the profile is flat. The guest's region never reaches the host."""
    keywords = QUICK | {"restraints": [Funnel(HEIGHT, radius=0.3, stiffness=300)], "local_moves": 0.3, "steps": 1500}
    profile = integrate(six_beads(box=6, well="0*r"), HEIGHT, [1.6, 2], **keywords)
    assert profile.statistics.local_moves > 0
    assert profile.error.max() < 0.1
    assert profile.free_energy.max() < 4 * profile.error.max()


def test_a_fixed_tube_on_a_host_that_tumbles_is_refused():
    with pytest.raises(GHMCError, match="free to turn.*Funnel"):
        begin(six_beads(), ALONG_Z, restraints=[TUBE])


def test_without_bound_it_is_refused_afterwards_even_in_an_older_run(tmp_path, monkeypatch):
    monkeypatch.setattr("omm_ghmc.campaign.integration.write_results", lambda *_: None)
    keywords = QUICK | {"restraints": [TUBE], "steps": 200, "output": tmp_path}
    profile = integrate(six_beads(), ALONG_Z, VALUES[::5], **keywords)
    manifest = json.loads((tmp_path / "run.json").read_text())
    del manifest["complex"]
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"bound": BOUND}))
    stored = load_profile(tmp_path)
    resumed = integrate(six_beads(), ALONG_Z, VALUES[::5], bound=BOUND, **keywords | {"steps": 400})
    assert resumed.statistics.proposals > stored.statistics.proposals
    for one in (profile, stored, resumed):
        with pytest.raises(GHMCError, match="free to turn"):
            one.binding_free_energy(BOUND)


def pinned(*atoms, frozen=False, box=None):
    topology, system, positions = six_beads(box)
    for atom in atoms:
        if frozen:
            system.setParticleMass(atom, 0)
        else:
            external(system, "500*((x - {})^2 + (y - {})^2 + (z - {})^2)".format(*positions[atom]), [atom])
    positions[GUEST, 0] += box or 0
    return topology, system, positions


@pytest.mark.parametrize(
    ("model", "restraints", "constraints", "outcome"),
    [
        (pinned(*HOST, frozen=True), [], [], Sampling),
        (pinned(0, 3, frozen=True), [], [], Sampling),
        (pinned(1, 4, frozen=True), [], [], GHMCError),  # it spins about x
        (pinned(0, 1, 2, box=5), [], [], Sampling),
        (pinned(1), [], [], GHMCError),
        (pinned(), [Restraint(Distance(0, 3, axes="xy"), 1000, upper=0.1)], [], Sampling),
        (pinned(), [], [(Displacement(3, 0, axis), 0) for axis in "xy"], Sampling),
        (pinned(), [Restraint(Distance(0, 3), 1000, target=1.6)], [], GHMCError),
    ],
)
def test_a_fixed_tube_needs_a_host_that_keeps_its_axis(model, restraints, constraints, outcome):
    z = Displacement([0, 3], GUEST, "z")
    restraints = [Funnel(z, radius=0.3, stiffness=1000), *restraints]
    with pytest.raises(outcome, match="free to turn" if outcome is GHMCError else None):
        begin(model, z, restraints=restraints, constraints=constraints)


def test_a_host_among_frozen_atoms_is_taken_to_keep_its_axis():
    topology, system, positions = slab()
    for atom in (0, 1):
        system.setParticleMass(atom, 20)
    z = Displacement(0, 128, "z")
    keywords = QUICK | {"restraints": [Funnel(z, radius=0.3, stiffness=1000)], "steps": 100, "equilibration_steps": 0}
    profile = integrate((topology, system, positions), z, [2, 2.5, 2.8, 3], **keywords)
    assert "The host is taken to keep its axis along z" in profile._binding((2, 2.5)).warnings[-1]


def with_hidden(energy, box=None, guest=(20,)):
    topology, system, positions = six_beads(box, guest=guest)
    force = openmm.CustomCentroidBondForce(4, energy)
    force.addBond([force.addGroup(group) for group in (list(HOST), [0], [GUEST], [GUEST + len(guest) - 1])])
    force.setUsesPeriodicBoundaryConditions(bool(box))
    system.addForce(force)
    return topology, system, positions


CONE = "200*max(0, angle(g2, g1, g3) - 0.6)^2"


@pytest.mark.parametrize(
    ("model", "coordinate", "outcome"),
    [
        (with_hidden(CONE), Distance(HOST, GUEST), GHMCError),
        (with_hidden(CONE, box=4), Distance(GUEST, HOST), GHMCError),
        (with_hidden("2000*angle(g2, g1, g3)^2"), HEIGHT, GHMCError),
        (with_hidden("20*(angle(g2, g3, g4) - 2)^2", guest=(20, 20)), Distance(HOST, GUEST), GHMCError),
        (with_hidden(CONE), HEIGHT, Sampling),  # which the funnel keeps the guest away from
        (with_hidden("500*max(0, distance(g1, g3) - 2)^2"), Distance(HOST, GUEST), Sampling),
        (six_beads(well="-25*exp(-r^2/0.5)"), Distance(HOST, GUEST), Sampling),  # an attraction is no restraint
    ],
)
def test_a_restraint_inside_the_system_is_found(model, coordinate, outcome):
    with pytest.raises(outcome, match="inside the System restrains" if outcome is GHMCError else None):
        begin(model, coordinate, restraints=[FUNNEL] if coordinate is HEIGHT else [])


@pytest.mark.parametrize(
    ("coordinate", "keywords", "message"),
    [
        (HEIGHT, {}, "needs the ligand in a tube.*Funnel"),
        (HEIGHT, {"restraints": [TUBE]}, "needs the ligand in a tube"),
        (HEIGHT, {"restraints": [Funnel(ALONG_Z, radius=0.3, stiffness=100)]}, "that very displacement"),
        (HEIGHT, {"restraints": [FUNNEL, Restraint(Distance(1, GUEST), 10, upper=1.9)]}, "no other restraint"),
        (HEIGHT, {"restraints": [FUNNEL], "constraints": [(Distance(1, GUEST), 1.2)]}, "cannot be corrected"),
        (Distance(HOST, GUEST), {"restraints": [FUNNEL]}, "cannot be corrected"),
        (Distance(HOST, GUEST, axes="xz"), {}, "along one Distance"),
        (Displacement(HOST, GUEST, (3, GUEST)), {}, "atoms of the guest"),
        (HEIGHT, {"restraints": [FUNNEL], "bound": (0.2, 1)}, "bound is from 0.2 to 1 nm.*outside the windows"),
        (HEIGHT, {"restraints": [FUNNEL], "bound": (0.45, 1.6)}, "two windows or more"),
        (HEIGHT, {"restraints": [Funnel(HEIGHT, radius=1.2, stiffness=1000)]}, "at least 4.33 nm across"),
    ],
)
def test_what_the_formula_does_not_cover_is_refused_at_the_start(coordinate, keywords, message):
    with pytest.raises(GHMCError, match=message):
        begin(six_beads(box=4), coordinate, **keywords)


def wide_site():
    """A frozen host, whose site has a flat bottom 0.8 nm across."""
    system = particles(0, 10)
    external(system, "-20*exp(-z^2/0.02 - ((x^2 + y^2)/0.25)^4)", [1])
    return app.Topology(), system, np.array([[0, 0, 0], [0.01, 0, 0.05]])


@pytest.mark.parametrize("pulled", [False, True])
def test_a_stiff_wall_that_cuts_into_the_site_is_flagged(pulled):
    z = Displacement(0, 1, "z")
    values = np.linspace(-0.25, 0.55, 11)
    keywords = {"restraints": [Funnel(z, radius=0.3, stiffness=5000)], "timestep": 0.02, "friction": 5, "seed": 1}
    if pulled:
        profile = slow_growth(
            *wide_site(), z, values, temperature=300, steps=200, pulls=16, equilibration_steps=100, **keywords
        )
    else:
        profile = integrate(wide_site(), z, values, steps=1500, equilibration_steps=100, **keywords)
    with pytest.warns(GHMCWarning, match="cuts into the bound state") as caught:
        profile.binding_free_energy((-0.25, 0.25))
    # The guest fills the tube evenly, so K grows about as the square of the radius.
    slope = float(re.search(r"by about (\S+) kJ/mol", str(caught[-1].message))[1])
    assert 0.2 < slope < 0.9


@pytest.fixture(scope="module")
def exact_well():
    """Nothing but the distance matters to a pair, so its mean force has little noise."""
    system = particles(0, 10)
    external(system, "-20*exp(-(sqrt(x^2 + y^2 + z^2) - 0.5)^2/0.02)", [1])
    model = app.Topology(), system, np.array([[0, 0, 0], [0, 0, 0.5]])
    return lambda start: integrate(
        model, Distance(0, 1), [*np.arange(start, 0.81, 0.05), 1, 1.2], steps=200, walkers=1, **QUICK
    )


def test_a_minimum_on_an_edge_is_flagged(exact_well):
    whole = exact_well(0.3)
    assert whole._binding((0.3, 0.75)).warnings == []
    for profile, bound, message in (
        (whole, (0.3, 0.45), "minimum lies on the edge of the bound range, at distance = 0.45 nm"),
        (whole, (0.3, 0.55), "too near the edge of the bound range, at distance = 0.55 nm"),
        (whole, (0.7, 0.9), "minimum, at distance = 0.5 nm, lies outside the bound range"),
        (exact_well(0.5), (0.5, 0.75), "minimum lies on the edge of the grid, at distance = 0.5 nm"),
    ):
        with pytest.warns(GHMCWarning, match=message):
            profile.binding_free_energy(bound)
