"""Validations at constant pressure, and of a real force field's files. validate.py runs them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import openmm
from openmm import app

from omm_ghmc import GHMCSimulation, load_profile
from scripts.common import alanine, kept, langevin, mean_and_error


def _water() -> tuple:
    """So short a cutoff makes the mean of the shift worth about 1% of the density."""
    forcefield, modeller = app.ForceField("amber14/tip3p.xml"), app.Modeller(app.Topology(), [])
    modeller.addSolvent(forcefield, boxSize=openmm.Vec3(1.62, 1.62, 1.62))
    return modeller.topology, forcefield.createSystem(modeller.topology, app.CutoffPeriodic, 0.7), modeller.positions


def _series(context: openmm.Context, step: object, count: int, steps: int) -> list:
    """Volume, potential energy and kinetic energy."""
    rows = []
    for _ in range(count):
        step(steps)
        state = context.getState(energy=True)
        rows.append(
            [q._value for q in (state.getPeriodicBoxVolume(), state.getPotentialEnergy(), state.getKineticEnergy())]
        )
    return rows[count // 20 :]


def _plain() -> list:
    _, system, positions = _water()
    system.addForce(openmm.MonteCarloBarostat(1, 300, 25))
    context = langevin(system, positions, 0.001, 1, "CPU", friction=2)
    openmm.LocalEnergyMinimizer.minimize(context, 100, 50)
    return _series(context, context.getIntegrator().step, 1250, 200)


def _ours(timestep: float | str = "auto", temperature: float = 300, pressure: float = 1, count: int = 800) -> dict:
    topology, system, positions = _water()
    chosen = {
        "splitting": "three-stage",
        "steps_per_proposal": 96,
        "friction": 2,
        "seed": round(temperature + pressure),
    }
    simulation = GHMCSimulation(
        topology, system, temperature=temperature, timestep=timestep, pressure=pressure, **chosen
    )
    simulation.context.setPositions(positions)
    simulation.equilibrate(2000)
    rows = _series(simulation.context, simulation.step, count, 100)
    step, counts = 1000 * simulation.integrator.getStepSize()._value, simulation.statistics
    return {
        "rows": rows,
        "about": f"{step:.1f} fs, {counts.acceptance:.0%} accepted",
        "freedom": simulation.degrees_of_freedom,
    }


def density(workers: int) -> None:
    mass = _water()[0].getNumResidues() * 18.01528 / 602.214076
    runs = {"plain OpenMM at 1 fs": kept("density-plain", _plain)}
    for timestep, count in ((0.002, 1200), ("auto", 800)):
        run = kept(f"density-{timestep}", partial(_ours, timestep, count=count))
        runs[f"ours, {run['about']}"] = run["rows"]
    for name, rows in runs.items():
        print("  {}: {:.4f} ± {:.4f} g/mL".format(name, *mean_and_error(mass / np.array(rows)[:, 0])), flush=True)


def ensembles(workers: int) -> None:
    """physical_validation gives deviations in standard errors, and a p-value for the kinetic energy."""
    import physical_validation as checks
    from physical_validation import data
    from physical_validation.util import ensemble as util

    def with_fewer_bins(check: Callable = util.check_1d, **keywords: object) -> object:
        """A few dozen independent volumes cannot fill its 40 bins. The estimate itself uses none."""
        return check(**keywords | {"nbins": 8})

    def described(temperature: float, pressure: float, run: dict) -> object:
        volume, potential, kinetic = np.transpose(run["rows"])
        atoms = _water()[1].getNumParticles()
        system = data.SystemData(
            natoms=atoms, nconstraints=3 * atoms - run["freedom"], ndof_reduction_tra=0, ndof_reduction_rot=0
        )
        return data.SimulationData(
            units=data.UnitData.units("GROMACS"),
            dt=1,
            system=system,
            ensemble=data.EnsembleData("NPT", natoms=atoms, pressure=pressure, temperature=temperature),
            observables=data.ObservableData(kinetic_energy=kinetic, potential_energy=potential, volume=volume),
        )

    usual = described(300, 1, kept("density-auto", _ours))
    print(f"  kinetic energy: p = {checks.kinetic_energy.distribution(usual, strict=True, verbosity=0):.2f}")
    for name, (temperature, pressure) in {"temperature": (312, 1), "pressure": (300, 500)}.items():
        other = described(
            temperature, pressure, kept(f"ensemble-{name}", partial(_ours, "auto", temperature, pressure, 500))
        )
        with mock.patch.object(util, "check_1d", with_fewer_bins):
            print(f"  {name}: {checks.ensemble.check(usual, other, verbosity=0)[0]:.1f} errors off", flush=True)


def charmm36(workers: int) -> None:
    """Killed, and resumed in a process that numbers the Lennard-Jones types otherwise."""
    from omm_ghmc.jobs.job import load_job

    topology, _, positions = alanine(solvated=True, side=1.5)
    files, modeller = ["charmm36.xml", "charmm36/water.xml"], app.Modeller(topology, positions)
    modeller.delete(list(topology.residues())[:3])
    modeller.addSolvent(app.ForceField("amber14/tip3p.xml"), ionicStrength=1 * openmm.unit.molar)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with open(folder / "m.pdb", "w") as file:
            app.PDBFile.writeFile(modeller.topology, modeller.positions, file)
        (folder / "job.toml").write_text(
            f'[system]\nstructure = "m.pdb"\nforcefield = {files}\nnonbonded_cutoff = "0.7 nm"\n[sampling]\n'
            'temperature = "300 K"\nsteps = 1000\nwalkers = 1\nequilibration_steps = 200\ntimestep = "1.5 fs"\n'
            '[[coordinate]]\ndistance = [0, 3]\nvalues = ["0.4 nm", "0.45 nm"]\n'
        )
        job, pdb = load_job(folder / "job.toml"), app.PDBFile(str(folder / "m.pdb"))
        for system in (job.system, app.ForceField(*files).createSystem(pdb.topology, app.PME, 0.7)):
            print(
                "  energy:",
                langevin(system, pdb.positions, 0.001, 1, "Reference").getState(energy=True).getPotentialEnergy(),
            )
        command = [sys.executable, "-m", "omm_ghmc", "run", "job.toml", "--workers", "1"]
        first = subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONHASHSEED": "1"})
        while first.poll() is None and not list(folder.glob("job-run/windows/*/*-samples.npy")):
            time.sleep(0.05)
        first.kill()
        print("  killed:", first.wait() < 0)
        subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONHASHSEED": "2"}, check=True, stdout=subprocess.DEVNULL
        )
        print("  complete:", not any("incomplete" in text for text in load_profile(folder / "job-run").warnings))
