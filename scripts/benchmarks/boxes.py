"""The solvated systems of the benchmark's rows `gromacs`, `force-fields` and `scaling`, and larger boxes of Na⁺-Cl⁻."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.model.readers.force_switch import switch_forces
from scripts.benchmarks.gromacs import gmx, shared_topologies
from scripts.common import OPENMM_DATA, langevin, positions_in

Box = tuple[app.Topology, openmm.System, np.ndarray]


def water(side: float, model: str = "tip3p", cutoff: float = 0.9, **options: float) -> Box:
    forcefield = app.ForceField(f"{model}.xml")
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(forcefield, model, boxSize=openmm.Vec3(side, side, side))
    system = forcefield.createSystem(modeller.topology, app.PME, cutoff, **options)
    return modeller.topology, system, np.array(modeller.positions._value)


def ion_pair_in(side: float) -> Box:
    """Return Na⁺ and Cl⁻, 0.4 nm apart, as atoms 0 and 1 of a cube of TIP3P water. The water is not yet relaxed."""
    topology = app.Topology()
    chain = topology.addChain()
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, chain))
    modeller = app.Modeller(topology, [openmm.Vec3(-0.2, 0, 0), openmm.Vec3(0.2, 0, 0)] * unit.nanometer)
    forcefield = app.ForceField("amber14/tip3p.xml")
    modeller.addSolvent(forcefield, boxSize=openmm.Vec3(side, side, side))
    system = forcefield.createSystem(modeller.topology, app.PME, 0.9)
    return modeller.topology, system, np.array(modeller.positions.value_in_unit(unit.nanometer))


def opls() -> Box:
    """Villin in water, as `gmx pdb2gmx` builds it. OPLS-AA's geometric mixing needs a custom force in OpenMM."""
    pdb = app.PDBFile(str(OPENMM_DATA / "test.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete([residue for residue in pdb.topology.residues() if residue.name.upper() == "CL"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        app.PDBFile.writeFile(modeller.topology, modeller.positions, str(folder / "villin.pdb"))
        gmx(folder, "pdb2gmx -f villin.pdb -ff oplsaa -water tip3p -ignh")
        gro = app.GromacsGroFile(str(folder / "conf.gro"))
        box = pdb.topology.getPeriodicBoxVectors()
        top = app.GromacsTopFile(str(folder / "topol.top"), box, includeDir=shared_topologies())
    system = top.createSystem(app.PME, 0.9, app.HBonds)
    return top.topology, system, gro.getPositions(asNumpy=True)._value


def _quarter_of_the_membrane() -> app.Modeller:
    """Return the lipids and waters round one quarter of OpenMM's POPC patch, in a box of that size."""
    pdb = app.PDBFile(str(OPENMM_DATA / "POPC.pdb"))
    positions = pdb.getPositions(asNumpy=True)._value
    sides = np.array(pdb.topology.getUnitCellDimensions()._value)
    residues = list(pdb.topology.residues())
    centres = np.array([positions[[atom.index for atom in residue.atoms()]].mean(axis=0) for residue in residues])
    is_lipid = np.array([residue.name != "HOH" for residue in residues])
    middle = centres[is_lipid].mean(axis=0)
    outwards = np.abs((centres - middle) / sides)[:, :2].max(axis=1)
    kept = set(np.flatnonzero(~is_lipid & (outwards < 0.25)))
    for leaflet in (centres[:, 2] < middle[2], centres[:, 2] > middle[2]):
        lipids = np.flatnonzero(is_lipid & leaflet)
        kept.update(lipids[np.argsort(outwards[lipids])[: len(lipids) // 4]])
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete([residue for residue in residues if residue.index not in kept])
    modeller.topology.setUnitCellDimensions(openmm.Vec3(sides[0] / 2, sides[1] / 2, sides[2]))
    return modeller


def amber_bilayer() -> Box:
    """POPC under Amber's Lipid17, minimised to mend the cut edges."""
    modeller = _quarter_of_the_membrane()
    amber = app.ForceField("amber14/lipid17.xml", "amber14/tip3p.xml")
    context = langevin(amber.createSystem(modeller.topology, app.PME, 0.9), modeller.positions, 0.001, 1, "CPU")
    openmm.LocalEnergyMinimizer.minimize(context, 50, 200)
    return modeller.topology, amber.createSystem(modeller.topology, app.PME, 0.9, app.HBonds), positions_in(context)


def bilayer() -> Box:
    """POPC under CHARMM36, with its table of pairs and its force switch from 1.0 to 1.2 nm."""
    topology, _, positions = amber_bilayer()  # which OpenMM minimises far sooner
    charmm = app.ForceField("charmm36.xml", "charmm36/water.xml")
    system = charmm.createSystem(topology, app.PME, 1.2, app.HBonds, switchDistance=1.0)
    switch_forces(system)
    return topology, system, positions


BOXES: dict[str, Callable[[], Box]] = {
    "tip3p-2400": partial(water, 2.92),
    "tip3p-8800": partial(water, 4.48),
    "tip3p-25000": partial(water, 6.33),
    "tip3p-90000": partial(water, 9.7),
    "tight": partial(water, 4.48, cutoff=1.0, switchDistance=0.85, ewaldErrorTolerance=1e-5),
    "tip5p": partial(water, 3.8, "tip5p"),
    "opls": opls,
    "charmm36": bilayer,
}
