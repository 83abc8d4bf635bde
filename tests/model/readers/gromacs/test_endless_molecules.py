"""Molecules that are bonded to their own periodic image."""

import math

import numpy as np
import openmm
import pytest
from jobfiles import energy, job
from models import plain_energy
from openmm import unit

from omm_ghmc import GHMCError, GHMCSimulation, GHMCWarning
from omm_ghmc.model.diagnostics.strain import strained_bonds
from omm_ghmc.model.model import Model
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.loading import read_system
from omm_ghmc.model.readers.settings import SystemSection

CARBONS, SIDE = 16, 2.08
BOX = SIDE * np.eye(3)
KEYS = 'structure = "conf.gro"\ntopology = "topol.top"\nconstraints = "HBonds"\nnonbonded_cutoff = "0.6 nm"'
TAIL = '[sampling]\ntemperature = "300 K"\nsteps = 99\n[[coordinate]]\ndistance = [15, 2]\nvalues = ["0.4 nm"]'


def zigzag(folder):
    """A chain through the box along x, with a hydrogen on its last carbon that is written in the next image."""
    positions = [(0.1 + 0.13 * i, 1 + 0.075 * (i % 2), 1 + 0.02 * (i % 4 == 0)) for i in range(CARBONS)]
    positions.append((positions[-1][0] + 0.06 - SIDE, 1.075, 1.08))

    def along(steps, rest):
        return "".join(" ".join(str((i + k) % CARBONS + 1) for k in steps) + f" {rest}\n" for i in range(CARBONS))

    atoms = "".join(f"{i + 1} C 1 PE C{i} 1 0\n" for i in range(CARBONS))
    (folder / "topol.top").write_text(
        "[ defaults ]\n1 2 yes 0.5 0.5\n[ atomtypes ]\nC 6 12.0 0.0 A 0.3 0.4\nH 1 1.0 0.0 A 0 0\n"
        f"[ moleculetype ]\nPE 3\n[ atoms ]\n{atoms}17 H 1 PE H 1 0\n"
        f"[ bonds ]\n{along((0, 1), '1 0.145 1e5')}16 17 1 0.1 1e5\n[ pairs ]\n{along((0, 3), 1)}"
        f"[ angles ]\n{along((0, 1, 2), '1 115 400')}[ dihedrals ]\n{along((0, 1, 2, 3), '1 0 4 3')}"
        "[ system ]\nPE\n[ molecules ]\nPE 1\n"
    )
    rows = [f"    1PE       C{i:5}{x:8.3f}{y:8.3f}{z:8.3f}" for i, (x, y, z) in enumerate(positions, 1)]
    (folder / "conf.gro").write_text("\n".join(["PE", "17", *rows, f"{SIDE} {SIDE} {SIDE}", ""]))
    return np.round(positions, 3)


def test_the_energy_is_that_of_gromacs_wherever_the_box_cuts_the_molecule(tmp_path):
    positions = zigzag(tmp_path)
    with pytest.warns(GHMCWarning, match="bonded to its own periodic image"):
        call = job(tmp_path, KEYS + "\nuse_dispersion_correction = false", TAIL)
    assert energy(call) == pytest.approx(50.2183, abs=2e-3)  # from GROMACS 2026.3, with periodic-molecules = yes
    assert plain_energy(call.system, (positions + 0.7) % SIDE) == pytest.approx(energy(call), abs=1e-6)


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
def test_making_it_whole_mends_its_constraints_and_leaves_the_cut_where_it_was(tmp_path):
    positions = zigzag(tmp_path)
    call = job(tmp_path, KEYS, TAIL)
    model = Model(call.topology, call.system)
    whole = positions.copy()
    model.molecules.make_whole(whole, BOX)
    assert whole[:CARBONS] == pytest.approx(positions[:CARBONS])
    assert np.linalg.norm(whole[16] - whole[15]) == pytest.approx(0.1)
    assert not list(strained_bonds(model, whole, BOX, 2.5))


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
def test_a_chain_of_constraints_through_the_box_is_refused(tmp_path):
    zigzag(tmp_path)
    with pytest.raises(GHMCError, match="constraints ignore the box"):
        job(tmp_path, KEYS.replace("HBonds", "AllBonds"), TAIL)


def test_an_older_run_keeps_its_bonds_and_the_strain_check_names_them(tmp_path):
    positions = zigzag(tmp_path)
    section = SystemSection(structure="conf.gro", topology="topol.top")
    with pytest.warns(GHMCWarning, match="own periodic image.*This run keeps the System"):
        loaded = read_system(section, tmp_path, 300 * unit.kelvin, Findings(2))
    model = Model(loaded.topology, loaded.system)
    (strain,) = strained_bonds(model, positions, BOX, 2.5)
    assert "setUsesPeriodicBoundaryConditions" in strain.describe(model)


def test_an_endless_chain_has_its_exact_length_at_constant_pressure():
    """Springs with no rest length give the box's length L the weight L exp(-[k L²/2N + P A L]/kT).

    A pressure below 0 stretches the chain. The factor L is the freedom of the chain's centre.
    """
    beads = 6
    stiffness = 1500.0
    pull = 300.0  # kJ/mol/nm
    area = 4.0
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag([0.9, 2, 2]))
    springs = openmm.HarmonicBondForce()
    springs.setUsesPeriodicBoundaryConditions(True)
    for i in range(beads):
        system.addParticle(12)
        springs.addBond(i, (i + 1) % beads, 0, stiffness)
    system.addForce(springs)
    pressure = openmm.Vec3(-pull / area / 0.0602214076, 0, 0)
    system.addForce(openmm.MonteCarloAnisotropicBarostat(pressure, 300, True, False, False))
    simulation = GHMCSimulation(None, system, temperature=300, timestep=0.02, friction=5, seed=1)
    simulation.context.setPositions([(0.15 * i, 1, 1) for i in range(beads)])
    simulation.step(2000)
    lengths = []
    for _ in range(800):
        simulation.step(96)
        lengths.append(simulation.context.getState().getPeriodicBoxVectors()[0][0]._value)
    grid = np.linspace(0.5, 2, 1000)
    energies = stiffness * grid**2 / (2 * beads) - pull * grid
    weights = grid * np.exp(-(energies - energies.min()) / (0.00831446262 * 300))
    mean = np.average(grid, weights=weights)
    spread = math.sqrt(np.average((grid - mean) ** 2, weights=weights))
    error = np.reshape(lengths, (20, -1)).mean(axis=1).std(ddof=1) / math.sqrt(20)
    assert error < 0.015
    assert np.mean(lengths) == pytest.approx(mean, abs=4 * error)
    assert np.std(lengths) == pytest.approx(spread, rel=0.2)
