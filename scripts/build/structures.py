"""Build the structures under systems/ from internal coordinates and OpenMM's own data."""

import random
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

SYSTEMS = Path(__file__).resolve().parents[2] / "systems"

# Residue, atom, then the three atoms that place it, the bond length in nm, and the angle and dihedral in degrees.
ALANINE_DIPEPTIDE = [
    ("ACE", "H1", (), 0, 0, 0),
    ("ACE", "CH3", (0,), 0.109, 0, 0),
    ("ACE", "H2", (1, 0), 0.109, 109.5, 0),
    ("ACE", "H3", (1, 0, 2), 0.109, 109.5, 120),
    ("ACE", "C", (1, 0, 2), 0.152, 109.5, -120),
    ("ACE", "O", (4, 1, 0), 0.123, 120.5, 0),
    ("ALA", "N", (4, 1, 0), 0.134, 116.5, 180),
    ("ALA", "H", (6, 4, 1), 0.101, 120, 0),
    ("ALA", "CA", (6, 4, 1), 0.145, 122, 180),
    ("ALA", "HA", (8, 6, 4), 0.109, 109.5, 40),
    ("ALA", "CB", (8, 6, 4), 0.153, 110, 160),
    ("ALA", "HB1", (10, 8, 6), 0.109, 109.5, 60),
    ("ALA", "HB2", (10, 8, 6), 0.109, 109.5, 180),
    ("ALA", "HB3", (10, 8, 6), 0.109, 109.5, -60),
    ("ALA", "C", (8, 6, 4), 0.152, 111, -80),
    ("ALA", "O", (14, 8, 6), 0.123, 120.5, -110),
    ("NME", "N", (14, 8, 6), 0.134, 116.5, 70),
    ("NME", "H", (16, 14, 8), 0.101, 120, 0),
    ("NME", "C", (16, 14, 8), 0.145, 122, 180),
    ("NME", "H1", (18, 16, 14), 0.109, 109.5, 60),
    ("NME", "H2", (18, 16, 14), 0.109, 109.5, 180),
    ("NME", "H3", (18, 16, 14), 0.109, 109.5, -60),
]
VALINE_DIPEPTIDE = [
    *(("VAL" if residue == "ALA" else residue, *rest) for residue, *rest in ALANINE_DIPEPTIDE[:11]),
    ("VAL", "HB", (10, 8, 6), 0.109, 109.5, 60),
    ("VAL", "CG1", (10, 8, 6), 0.153, 111, 180),
    *(("VAL", f"HG1{k + 1}", (12, 10, 8), 0.109, 109.5, 60 + 120 * k) for k in range(3)),
    ("VAL", "CG2", (10, 8, 6), 0.153, 111, -60),
    *(("VAL", f"HG2{k + 1}", (16, 10, 8), 0.109, 109.5, 60 + 120 * k) for k in range(3)),
    *(
        ("VAL" if residue == "ALA" else residue, name, tuple(i + 6 * (i > 13) for i in anchors), *rest)
        for residue, name, anchors, *rest in ALANINE_DIPEPTIDE[14:]
    ),
]
BUTANE = [
    ("BUT", "C1", (), 0, 0, 0),
    ("BUT", "C2", (0,), 0.154, 0, 0),
    ("BUT", "C3", (1, 0), 0.154, 114, 0),
    ("BUT", "C4", (2, 1, 0), 0.154, 114, 180),
]


def from_internal_coordinates(rows: list) -> tuple[app.Topology, np.ndarray]:
    topology, positions, atoms = app.Topology(), [], []
    chain = topology.addChain()
    for residue_name, name, anchors, length, angle, dihedral in rows:
        if not atoms or atoms[-1].residue.name != residue_name:
            residue = topology.addResidue(residue_name, chain)
        atoms.append(topology.addAtom(name, app.Element.getBySymbol(name[0]), residue))
        if not anchors:
            positions.append(np.zeros(3))
            continue
        topology.addBond(atoms[anchors[0]], atoms[-1])
        if len(anchors) == 1:
            positions.append(np.array([length, 0, 0]))
            continue
        near, middle, far = [*(positions[i] for i in anchors), np.array([0.0, 1.0, 0.0])][:3]
        axis = (near - middle) / np.linalg.norm(near - middle)
        normal = np.cross(middle - far, axis)
        normal /= np.linalg.norm(normal)
        theta, phi = np.radians([angle, dihedral])
        sideways = np.cos(phi) * np.cross(normal, axis) + np.sin(phi) * normal
        positions.append(near + length * (np.sin(theta) * sideways - np.cos(theta) * axis))
    return topology, np.array(positions)


def relax(system: openmm.System, positions: object, steps: int = 0) -> unit.Quantity:
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU" if steps else "Reference"))
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context)
    integrator.step(steps)
    return context.getState(positions=True, enforcePeriodicBox=steps > 0).getPositions()


def write(path: str, topology: app.Topology, positions: unit.Quantity) -> None:
    with open(SYSTEMS / path, "w") as file:
        app.PDBFile.writeFile(topology, positions, file)


def sodium_chloride() -> None:
    """One ion pair and 256 waters in a cube of 1.98 nm. The waters are packed in a larger cube, which then shrinks."""
    topology = app.Topology()
    chain = topology.addChain()
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, chain))
    modeller = app.Modeller(topology, [openmm.Vec3(0, 0, 0), openmm.Vec3(0.45, 0, 0)] * unit.nanometer)
    forcefield = app.ForceField("amber14/tip3p.xml")
    modeller.addSolvent(forcefield, boxSize=openmm.Vec3(2.1, 2.1, 2.1), neutralize=False)
    waters = list(modeller.topology.residues())[2:]
    modeller.delete(random.Random(1).sample(waters, len(waters) - 256))
    modeller.topology.setUnitCellDimensions(openmm.Vec3(1.98, 1.98, 1.98))
    system = forcefield.createSystem(modeller.topology, app.PME, 0.9 * unit.nanometer)
    write(
        "sodium-chloride/sodium-chloride.pdb", modeller.topology, relax(system, modeller.positions * (1.98 / 2.1), 5000)
    )


def ion_dipole_complex() -> None:
    """Cl⁻ on the axis of CH₃Cl, behind the carbon, in Å."""
    turns = 2 * np.pi * np.arange(3) / 3
    atoms = [("C", 0, 0, 0), ("Cl", 0, 0, -1.85), ("Cl", 0, 0, 3.0)]
    atoms += [("H", 1.04 * np.cos(turn), 1.04 * np.sin(turn), 0.32) for turn in turns]
    lines = [f"{element:2} {x:10.6f} {y:10.6f} {z:10.6f}" for element, x, y, z in atoms]
    (SYSTEMS / "sn2/complex.xyz").write_text("\n".join([str(len(atoms)), "Cl- and CH3Cl", *lines, ""]))


def main() -> None:
    topology, positions = from_internal_coordinates(ALANINE_DIPEPTIDE)
    system = app.ForceField("amber14-all.xml").createSystem(topology, constraints=app.HBonds)
    write("alanine-dipeptide/alanine-dipeptide.pdb", topology, relax(system, positions))
    topology, positions = from_internal_coordinates(BUTANE)
    write("butane/butane.pdb", topology, positions * unit.nanometer)
    sodium_chloride()
    ion_dipole_complex()


if __name__ == "__main__":
    main()
