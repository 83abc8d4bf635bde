"""Binding to hosts that tumble, against answers that do not come from this package. validate.py runs these."""

import numpy as np
import openmm
from openmm import app

from omm_ghmc import Displacement, Distance, Funnel, Profile, Restraint, slow_growth, thermodynamic_integration
from scripts.build.models import BOWL, BOWL_DEPTH, BOWL_SIGMA, bowl
from scripts.common import KT, kept, langevin, positions_in, run_job

_STANDARD_VOLUME = 1.66054  # nm³
_BOWL_BOUND = (-0.1, 0.4)  # nm
_BOWL_RADIUS = 0.45  # nm from the axis; further out, the bowl's beads or the funnel's wall are in the way
_SITE = 0.8  # nm from the centre of the six beads
_HEIGHT = Displacement(range(6), 6, (3, 0))
_NARROW = Funnel(_HEIGHT, radius=0.1, stiffness=2000, cone_end=1.3, angle=0.6)
_VALUES = np.linspace(0.4, 1.8, 29)
_KEYWORDS = {"temperature": 300, "friction": 5}


def _wall_energies(heights: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Those of the funnel in bowl.toml, which bounds the bound state sideways."""
    depths = 0.4 - heights
    rounded = np.where(depths < 0.15, (depths + 0.15) ** 2 / 0.6, depths)
    return 1000 * np.maximum(0, radii - 0.2 - np.tan(np.radians(40)) * rounded) ** 2


def _inserted_binding() -> list[float]:
    """Widom's insertion of the guest into shapes that the empty bowl takes in plain dynamics."""
    _, system, positions = bowl()
    system.removeForce(system.getNumForces() - 1)  # the attraction
    context = langevin(system, positions, 0.005, 1, "Reference", friction=3)
    rng = np.random.default_rng(1)
    count = 1000
    factors = np.zeros(6000)
    for k in range(len(factors)):
        context.getIntegrator().step(60)
        beads = positions_in(context)[:BOWL]
        mouth = beads[7:].mean(axis=0)
        frame = np.linalg.svd((mouth - beads[:7].mean(axis=0))[None])[2]
        frame[0] *= np.sign(frame[0] @ (mouth - beads[0]))
        radii = _BOWL_RADIUS * np.sqrt(rng.random(count))
        turns = rng.uniform(0, 2 * np.pi, count)
        places = np.column_stack([rng.uniform(*_BOWL_BOUND, count), radii * np.cos(turns), radii * np.sin(turns)])
        halves = rng.normal(size=(count, 3))
        halves *= 0.1 / np.linalg.norm(halves, axis=1, keepdims=True)
        ends = mouth + places @ frame + np.array([halves, -halves])
        sixth_powers = (BOWL_SIGMA**2 / ((ends[:, :, None] - beads) ** 2).sum(axis=-1)) ** 3
        energies = 4 * BOWL_DEPTH * (sixth_powers**2 - sixth_powers).sum(axis=(0, 2))
        factors[k] = np.exp(-(energies + _wall_energies(places[:, 0], radii)) / KT).mean()
    blocks = np.pi * _BOWL_RADIUS**2 * np.ptp(_BOWL_BOUND) * factors.reshape(30, -1).mean(axis=1)
    return [-KT * np.log(blocks.mean() / _STANDARD_VOLUME), KT * blocks.std(ddof=1) / 30**0.5 / blocks.mean()]


def bowl_binding(workers: int) -> None:
    print("  plain OpenMM: {:.2f} ± {:.2f} kJ/mol".format(*kept("bowl", _inserted_binding)))
    profile = run_job("bowl/bowl.toml", workers)
    print("  ours: {:.2f} ± {:.2f}".format(*profile.binding_free_energy(_BOWL_BOUND)), profile.notes, profile.warnings)


def _six_beads() -> tuple[app.Topology, openmm.System, np.ndarray]:
    """An octahedron on springs, with a Gaussian well at its first bead for the guest, which is the seventh."""
    beads = _SITE * np.vstack([np.eye(3), -np.eye(3)])
    system = openmm.System()
    springs = openmm.HarmonicBondForce()
    for first in range(6):
        system.addParticle(20 + 4 * first)
        for second in range(first):
            springs.addBond(first, second, np.linalg.norm(beads[first] - beads[second]), 1000)
    system.addParticle(20)
    well = openmm.CustomBondForce("-25*exp(-r^2/0.045)")
    well.addBond(0, 6)
    system.addForce(springs)
    system.addForce(well)
    return app.Topology(), system, np.vstack([beads, [_SITE + 0.01, 0, 0]])


def _exact_binding() -> float:
    r = np.linspace(0, 0.4, 4001)
    constant = np.trapezoid(4 * np.pi * r**2 * np.exp(25 * np.exp(-(r**2) / 0.045) / KT), r)
    return -KT * np.log(constant / _STANDARD_VOLUME)


def _show(name: str, profile: Profile) -> None:
    print("  {:.2f} ± {:.2f}:".format(*profile.binding_free_energy((0.4, 1.2))), name, profile.warnings, flush=True)


def two_funnels(workers: int) -> None:
    print(f"  {_exact_binding():.2f} kJ/mol: exact")
    wide = Funnel(_HEIGHT, radius=0.35, stiffness=300, cone_end=1.9, angle=0.2)
    for seed, funnel in enumerate([_NARROW, wide]):
        keywords = _KEYWORDS | {"restraints": [funnel], "steps": 60_000, "seed": seed, "workers": workers}
        _show(repr(funnel), thermodynamic_integration(*_six_beads(), _HEIGHT, _VALUES, **keywords))


def funnel_options(workers: int) -> None:
    """In a periodic box, with the guest written in another image than its host."""
    print(f"  {_exact_binding():.2f} kJ/mol: exact")
    topology, system, positions = _six_beads()
    system.setDefaultPeriodicBoxVectors((6, 0, 0), (2, 6, 0), (-1, 2, 6))
    system.getForce(1).setUsesPeriodicBoundaryConditions(True)
    positions[6] += [1, 8, 6]
    model = (topology, system, positions, _HEIGHT, _VALUES)
    cases = {
        "constant pressure": {"pressure": 0.2},
        "local moves": {"local_moves": 1.0, "steps": 12_000, "steps_per_proposal": 24},
        "sampling masses": {"sampling_masses": [60, 10, 10, 10, 60, 10, 8]},
        "a restrained host": {"restraints": [_NARROW, Restraint(Distance(0, 3), 500, target=1.5)]},
    }
    keywords = _KEYWORDS | {"restraints": [_NARROW], "steps": 20_000, "seed": 1, "workers": workers}
    for name, own in cases.items():
        _show(name, thermodynamic_integration(*model, **keywords | own))
    _show("slow growth", slow_growth(*model, pulls=24, **keywords | {"steps": 8000}))
