"""Rates and transmission coefficients against counted crossings and closed forms. Name the checks to run."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc import Dihedral, GHMCWarning, thermodynamic_integration, transmission_coefficient
from scripts.common import ROOT, SYSTEMS, butane, kept, langevin, positions_in, torsions

sys.path.insert(0, str(ROOT / "tests"))
import barrier_models  # noqa: E402

FRICTION = 10  # 1/ps
TIMESTEP = 0.002  # ps
SHOT_TIME = 1  # ps
BARRIER = np.radians(120)  # between trans and gauche
MINIMA = np.radians([-63, 63, 180])  # gauche, gauche and trans
CORE = np.radians(20)  # either side of a minimum
COPIES = 100  # of the molecule, which do not interact
STEPS_BETWEEN_LOOKS = 10


def _copies(system: openmm.System, count: int) -> openmm.System:
    """Return a System with this many butanes."""
    many = openmm.System()
    sources = {type(force): force for force in system.getForces()}
    bonds, angles, dihedrals = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    for first in range(0, 4 * count, 4):
        for atom in range(4):
            many.addParticle(system.getParticleMass(atom))
        for index in range(system.getNumConstraints()):
            one, other, length = system.getConstraintParameters(index)
            many.addConstraint(first + one, first + other, length)
        for force, kind, size in ((bonds, "Bond", 2), (angles, "Angle", 3), (dihedrals, "Torsion", 4)):
            source = sources[type(force)]
            for term in range(getattr(source, f"getNum{kind}s")()):
                parameters = getattr(source, f"get{kind}Parameters")(term)
                getattr(force, f"add{kind}")(*(first + atom for atom in parameters[:size]), *parameters[size:])
    for force in (bonds, angles, dihedrals):
        many.addForce(force)
    return many


def _count_crossings(system: openmm.System, picoseconds: float) -> np.ndarray:
    """Return, for each butane in plain OpenMM, its passages between trans and gauche, and its time in trans.

    A passage runs from the core of one well to that of the next, so a recrossing of the barrier does not count.
    """
    _, _, positions = butane()
    start = np.tile(np.array(positions.value_in_unit(unit.nanometer)), (COPIES, 1))
    context = langevin(_copies(system, COPIES), start, TIMESTEP, 1, "Reference", FRICTION)
    context.getIntegrator().step(round(100 / TIMESTEP))
    interval = STEPS_BETWEEN_LOOKS * TIMESTEP
    passages = np.zeros(COPIES)
    time_in_trans = np.zeros(COPIES)
    last_core = np.full(COPIES, -1)
    for _ in range(round(picoseconds / interval)):
        context.getIntegrator().step(STEPS_BETWEEN_LOOKS)
        phi = torsions(positions_in(context).reshape(COPIES, 4, 3))
        in_core = np.cos(phi[:, None] - MINIMA) > np.cos(CORE)
        core = np.where(in_core.any(axis=1), in_core.argmax(axis=1), last_core)
        passages += (last_core >= 0) & ((core == 2) != (last_core == 2))
        time_in_trans += interval * (np.abs(phi) > BARRIER)
        last_core = core
    return np.array([passages, time_in_trans])


def butane_crossings(folder: Path) -> None:
    """κ × k from trans to one gauche well, against the passages that plain OpenMM makes at the same friction."""
    _against_crossings(butane()[1], "butane-crossings", folder, picoseconds=2000)


def rigid_butane_crossings(folder: Path) -> None:
    """The same with constrained bonds, which enter both the Fixman term and the velocities of the shots."""
    forcefield = app.ForceField(str(SYSTEMS / "butane/butane.xml"))
    system = forcefield.createSystem(butane()[0], constraints=app.AllBonds)
    _against_crossings(system, "rigid-butane-crossings", folder, picoseconds=300)


def _against_crossings(system: openmm.System, name: str, folder: Path, picoseconds: float) -> None:
    topology, _, positions = butane()
    passages, times = np.array(kept(name, lambda: _count_crossings(system, picoseconds)))
    per_passage = 1 / 4  # each of the two barriers is passed in both directions
    counted = per_passage * passages.sum() / times.sum()
    counted_error = np.std(per_passage * passages - counted * times, ddof=1) * np.sqrt(COPIES) / times.sum()
    print(f"counted: {counted:.5f} ± {counted_error:.5f} per ps, from {passages.sum():.0f} passages")

    profile = thermodynamic_integration(
        topology,
        system,
        positions,
        Dihedral(0, 1, 2, 3, name="phi"),
        np.arange(-180, 180, 15) * unit.degrees,
        temperature=300,
        steps=50_000,
        trajectory_interval=50,
        seed=1,
        output=folder,
    )
    rate, rate_error = profile.rate(120 * unit.degrees, (120, -120) * unit.degrees)
    reverse_rate, _ = profile.rate(120 * unit.degrees, (0, 120) * unit.degrees)
    kappa, kappa_error = transmission_coefficient(
        folder, 120 * unit.degrees, time=SHOT_TIME, shots=4000, friction=FRICTION
    )
    error = np.hypot(kappa * rate_error, rate * kappa_error)
    print(f"k = {rate:.5f} ± {rate_error:.5f} per ps, and κ = {kappa:.3f} ± {kappa_error:.3f}")
    print(f"κ × k = {kappa * rate:.5f} ± {error:.5f} per ps")
    # A shot that settles and then reacts back lowers κ, whereas the count takes that for two passages.
    surviving = np.exp(-kappa * (rate + reverse_rate) * SHOT_TIME)
    print(f"a share of {1 - surviving:.3f} reacts back within a shot")
    found = kappa * rate / surviving
    _compare("κ × k without those", found, np.hypot(error / surviving, counted_error), counted, error / surviving)


def butane_net_crossings(_: Path) -> None:
    """What κ(t) × k is at the shots' time, from the growth of the squared net crossings in plain OpenMM."""
    _, system, positions = butane()
    start = np.tile(np.array(positions.value_in_unit(unit.nanometer)), (COPIES, 1))
    context = langevin(_copies(system, COPIES), start, TIMESTEP, 7, "Reference", FRICTION)
    context.getIntegrator().step(30_000)
    steps = 25
    phi = np.empty((30_000, COPIES))
    for row in phi:
        context.getIntegrator().step(steps)
        row[:] = torsions(positions_in(context).reshape(COPIES, 4, 3))
    turns = np.array([np.floor((np.unwrap(phi, axis=0) - barrier) / (2 * np.pi)) for barrier in (BARRIER, -BARRIER)])
    shorter, longer = (round(share * SHOT_TIME / (steps * TIMESTEP)) for share in (0.8, 1.2))
    squares = [((turns[:, lag:] - turns[:, :-lag]) ** 2).mean(axis=(0, 1)) for lag in (shorter, longer)]
    one_way = (squares[1] - squares[0]) / 2 / ((longer - shorter) * steps * TIMESTEP)
    rates = one_way / (np.abs(phi) > BARRIER).mean()
    print(f"counted: {rates.mean():.5f} ± {rates.std() / np.sqrt(COPIES):.5f} per ps")


def grote_hynes(folder: Path) -> None:
    """The coupled oscillator: along a coordinate whose Fixman weight varies, with friction, and under many options."""
    run = barrier_models.run_at_top(folder / "skewed", coordinate=barrier_models.SKEWED, frames=20_000)
    for friction in (0, 5):
        found = transmission_coefficient(run, 0, shots=8000, time=0.8, timestep=0.008, friction=friction)
        _compare(f"friction {friction}", *found, barrier_models.grote_hynes(friction))

    model, coordinate, keywords = barrier_models.disguised_parabola()
    run = barrier_models.run_at_top(folder / "disguised", model, coordinate, frames=5000, **keywords)
    found = transmission_coefficient(run, 0, shots=3000, time=0.48, timestep=0.008, friction=5)
    _compare("under many options", *found, barrier_models.kappa_in_disguise(5))

    model = barrier_models.parabola()  # a System that cannot be copied keeps its CMMotionRemover
    model[1].addForce(openmm.PythonForce(lambda state: (0.0, np.zeros((2, 3)))))
    model[1].addForce(openmm.CMMotionRemover())
    run = barrier_models.run_at_top(folder / "lambda", model, frames=1500)
    found = transmission_coefficient(run, 0, shots=1500, time=0.8, timestep=0.01, friction=5, system=model[1])
    _compare("with a lambda", *found, barrier_models.grote_hynes(5))


def coverage(folder: Path) -> None:
    """The error of κ against the scatter between runs, each with 10 shots for each of 60 frames."""
    results = []
    for seed in range(40):
        run = barrier_models.run_at_top(folder / str(seed), frames=60, seed=seed)
        results.append(transmission_coefficient(run, 0, shots=600, **barrier_models.SHOT))
    values, errors = np.transpose(results)
    share = np.mean(np.abs(values - barrier_models.grote_hynes()) < 2 * errors)
    print(f"scatter {values.std(ddof=1):.3f}, mean error {errors.mean():.3f}, coverage {share:.0%}")
    _compare("mean", values.mean(), values.std(ddof=1) / np.sqrt(len(values)), barrier_models.grote_hynes())


def _compare(name: str, value: float, error: float, exact: float, own_error: float | None = None) -> None:
    deviation = (value - exact) / error
    print(f"{name}: {value:.4g} ± {own_error or error:.2g} against {exact:.4g}, {deviation:+.1f} standard errors off")
    if abs(deviation) > 4:
        sys.exit(f"{name} disagrees.")


_ALL = (butane_crossings, butane_net_crossings, rigid_butane_crossings, grote_hynes, coverage)
CHECKS = {check.__name__: check for check in _ALL}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    warnings.simplefilter("default", GHMCWarning)
    for name in parser.parse_args().checks:
        print(f"{name}: {CHECKS[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            CHECKS[name](Path(temporary))
