"""Writers of small .psf and parameter files, and CHARMM's formulas in kcal/mol, Å and degrees."""

import numpy as np
import pytest
from models import plain_energy
from openmm import XmlSerializer, app, unit

from omm_ghmc import GHMCWarning
from omm_ghmc.model.diagnostics.sameness import physical_difference
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.loading import read_system
from omm_ghmc.model.readers.settings import SystemSection

POSITIONS = np.array([[-0.6, 1.4, 0], [0, 0, 0], [1.5, 0, 0], [2.2, -1, 1], [3.5, -1.5, 1.5], [4, -2.5, 2.5]])
CHAIN = [("C1", "A", 0, 12), ("C2", "B", 0, 12), ("C3", "C", 0, 12), ("C4", "D", 0, 12)]  # name, type, charge, mass
CHAIN_BONDS = [(1, 2), (2, 3), (3, 4)]
MASSES = "MASS 1 A 12 C\nMASS 2 B 12 C\nMASS 3 C 12 C\nMASS 4 D 12 C\n"
WITHOUT_ENERGY = "BONDS\nA B 0 1\nB C 0 1\nC D 0 1\nNONBONDED\nA 0 0 1\nB 0 0 1\nC 0 0 1\nD 0 0 1\n"


def psf_text(atoms=CHAIN, bonds=CHAIN_BONDS, angles=(), dihedrals=(), impropers=(), residue="MOL", nnb="", tail=""):
    def section(title, terms):
        rows = "".join(" ".join(map(str, term)) + "\n" for term in terms)
        return f"{len(terms):8} !{title}\n{rows or chr(10)}\n"

    rows = [(i + 1, "A", 1, residue, *atom, 0) for i, atom in enumerate(atoms)]
    lists = {"NATOM": rows, "NBOND": bonds, "NTHETA": angles, "NPHI": dihedrals, "NIMPHI": impropers}
    body = "".join(section(title, terms) for title, terms in lists.items())
    return f"PSF\n\n       1 !NTITLE\n* test\n\n{body}{nnb}       1       0 !NGRP NST2\n0 0 0\n\n{tail}"


def prm_text(entries):
    """In the flexible format, for the chain's types. Only `entries` give an energy."""
    return f"* test\n*\nATOMS\n{MASSES}{WITHOUT_ENERGY}{entries}\nEND\n"


class Files:
    """A .psf and its force field, which is one parameter file or several by name."""

    def __init__(self, folder, psf, forcefield, **keys):
        self.folder = folder
        self.forcefield = forcefield if isinstance(forcefield, dict) else {"m.prm": forcefield}
        self.keys = keys
        self.positions = POSITIONS[: int(psf.partition("!NATOM")[0].split()[-1])]
        rows = [f"{i + 1} 1 MOL X{i} {x} {y} {z} A 1 0.0\n" for i, (x, y, z) in enumerate(self.positions)]
        crd = f"* test\n*\n{len(rows)}\n{''.join(rows)}"
        for name, text in {"m.psf": psf, "m.crd": crd, **self.forcefield}.items():
            (folder / name).write_text(text, encoding="utf-8")

    def system(self, conventions=3):
        section = SystemSection(structure="m.crd", topology="m.psf", forcefield=list(self.forcefield), **self.keys)
        return read_system(section, self.folder, 300 * unit.kelvin, Findings(conventions)).system

    def plain_system(self):
        parameters = app.CharmmParameterSet(*(str(self.folder / name) for name in self.forcefield))
        file = app.CharmmPsfFile(str(self.folder / "m.psf"))
        constraints = getattr(app, self.keys.get("constraints", "None"), None)
        return file.createSystem(parameters, constraints=constraints, rigidWater=self.keys.get("rigid_water", True))

    def energy(self, system=None):
        return plain_energy(system or self.system(), self.positions / 10) / 4.184

    def corrected_system(self, warning):
        """Also check that older runs keep the System of a plain script, which is another, and are warned."""
        plain = XmlSerializer.serialize(self.plain_system())
        for conventions in (1, 2):
            with pytest.warns(GHMCWarning, match=f"{warning}.*keeps the System that it was begun with"):
                assert physical_difference(plain, XmlSerializer.serialize(self.system(conventions))) is None
        with pytest.warns(GHMCWarning, match=f"{warning}.*The job corrects that"):
            system = self.system()
        assert physical_difference(plain, XmlSerializer.serialize(system))
        return system

    def corrected_energy(self, warning):
        return self.energy(self.corrected_system(warning))


def distance(i, j, x=POSITIONS):
    return np.linalg.norm(x[i] - x[j])


def angle(i, j, k, x=POSITIONS):
    return np.degrees(np.arccos((x[i] - x[j]) @ (x[k] - x[j]) / distance(i, j, x) / distance(k, j, x)))


def dihedral(*atoms, x=POSITIONS):
    a, b, c = np.diff(x[list(atoms)], axis=0)
    return np.degrees(np.arctan2(np.linalg.norm(b) * a @ np.cross(b, c), np.cross(a, b) @ np.cross(b, c)))


PHI = dihedral(0, 1, 2, 3)


def cosine(height, multiplicity, phase):
    return height * (1 + np.cos(np.radians(multiplicity * PHI - phase)))


def harmonic(stiffness, minimum=0):
    return stiffness * np.radians((PHI - minimum + 180) % 360 - 180) ** 2


def lennard_jones(depth, minimum, r):
    return depth * ((minimum / r) ** 12 - 2 * (minimum / r) ** 6)


def coulomb(charge_product, r):
    return 332.0637 * charge_product / r
