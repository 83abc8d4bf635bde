"""What `init` guesses from a structure: the files that go with it, and a coordinate that can be held."""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from omm_ghmc.geometry.manifold.manifold import components
from omm_ghmc.model.readers.loading import solvent_of
from omm_ghmc.model.readers.structures import Structure, in_nanometers, read_box, real_box
from omm_ghmc.model.readers.topologies import AMBER, CHARMM, GROMACS
from omm_ghmc.model.sites import EXTRA_POINT
from omm_ghmc.model.torsions import rotatable
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.units import Array

_DIHEDRAL = 'name = "{}"\ndihedral = {}\nwindows = {{ start = "-180 deg", stop = "180 deg", count = 24 }}'
_DISTANCE = 'name = "r"\ndistance = [{}, {}]\nwindows = {{ start = "{:.3f} nm", stop = "{:.3f} nm", count = {} }}'
_CHARMM_GUI = ("openmm/step*_input.psf", "step*_input.psf", "*/openmm/step*_input.psf", "namd/step*_input.psf")
_OF_CREATION = ('constraints = "HBonds"            # None, HBonds, AllBonds or HAngles', '# hydrogen_mass = "3 amu"')
_USUAL_TOPOLOGY = {".gro": GROMACS[0], ".coor": CHARMM[0], ".crd": CHARMM[0]}
_FORCE_SWITCH = "force_switch = true               # a guess: CHARMM's switch, not that of a plain OpenMM script"
_IMPLICIT_SOLVENT = '# implicit_solvent = "OBC2"       # without it or a box, the job is in vacuum'
_TO_HYDROGEN, _TO_HEAVY_ATOM = 0.115, 0.19  # nm; the longest bonds
_SHORTEST_CUTOFF, _FEWEST_OF_A_LIQUID = 0.8, 20  # nm; residues
_LIGHT = re.compile(rf"\d*H.*|M\d?|{EXTRA_POINT.pattern}")
_NEARBY = 2000  # atoms that are searched for a torsion


def structure_in(folder: Path) -> Path:
    for topology in (path for pattern in _CHARMM_GUI for path in sorted(folder.glob(pattern))):
        for path in map(topology.with_suffix, (".crd", ".pdb")):
            if path.exists():
                return path
    for path in sorted(folder.glob("step*_input.gro")) + sorted(folder.glob("gromacs/step*_input.gro")):
        return path
    raise GHMCError(
        f"{folder} is a folder, but has no step*_input.psf or .gro, as CHARMM-GUI's inputs for OpenMM, NAMD or GROMACS "
        "do. Name a structure file."
    )


def system_lines(path: Path, structure: Structure, quoted: Callable[[Path], str]) -> tuple[list[str], Array | None]:
    """The keys of [system], and the box."""
    lines, box = [f"structure = {quoted(path)}"], real_box(structure.box)
    topology, boxes = _source_of(path, structure), [path.with_suffix(".xsc")]
    if topology.suffix in CHARMM:
        boxes += [path.parent / "sysinfo.dat", topology.with_suffix(".str")]
    for file in [file for file in boxes if file.exists() and box is None][:1]:
        lines, box = [*lines, f"box = {quoted(file)}"], read_box(file)[0]
    if topology.suffix == ".xml" and _has_root(topology, "System"):
        return [*lines, f"system = {quoted(topology)}"], None if box is None else box_of(box)
    if topology.suffix == ".xml":
        lines.append(f"forcefield = [{quoted(topology)}]")
    elif topology == path:
        lines.append('forcefield = ["amber14-all.xml", "amber14/tip3p.xml"]   # a guess')
    else:
        lines.append(f"topology = {quoted(topology)}   # .prmtop, .top, or .psf with its parameter files as forcefield")
    if topology.suffix in CHARMM:
        lines.append(f"forcefield = [{', '.join(map(quoted, _charmm_parameters(path.parent)))}]")
    if box is None:
        lines.append('# box = ["3 nm", "3 nm", "3 nm"]  # its real lengths, if the structure is solvated')
        lines += [_IMPLICIT_SOLVENT] * (topology.suffix in (*AMBER, *CHARMM))
    vectors = None if box is None else box_of(box)
    if structure.topology is not None and (box is None) == bool(solvent_of(structure.topology)[0]):
        lines.append('# nonbonded_method = "PME"        # or "NoCutoff": this structure needs you to choose')
    elif vectors is not None and _is_charmm(topology) and vectors.diagonal().min() > 2.4:
        lines += ['nonbonded_cutoff = "1.2 nm"', 'switch_distance = "1 nm"', _FORCE_SWITCH]
    elif vectors is not None:
        lines.append(_cutoff_line(path, structure, vectors.diagonal().min()))
    if topology.suffix in GROMACS and (index := path.with_name("index.ndx")).exists():
        lines.append(f"index = {quoted(index)}")
    return [*lines, *_OF_CREATION], vectors


def _cutoff_line(path: Path, structure: Structure, height: float) -> str:
    cutoff, names = min(0.9, 0.49 * height), structure.names
    if cutoff < _SHORTEST_CUTOFF:
        small = f"The box of {path.name} is only {height:.3g} nm high"
        if names and len(list(itertools.groupby(names.numbers))) < _FEWEST_OF_A_LIQUID:
            warn(f"{small} and holds no solvent, so the job is in vacuum. For a periodic one, give it a larger box.")
            return 'nonbonded_method = "NoCutoff"     # a guess: the box is too small to be meant'
        warn(f"{small}, so the job's cutoff is {cutoff:.2g} nm, less than force fields are made for. Use a larger box.")
    return f'nonbonded_cutoff = "{cutoff:.2g} nm"   # a guess'


def _source_of(path: Path, structure: Structure) -> Path:
    """The topology, System or force field that goes with a structure. Itself, if it needs only a usual force field."""
    files = sorted(other for other in path.parent.iterdir() if other.is_file())
    topologies = [other for other in files if other.suffix in (*AMBER, *GROMACS, *CHARMM)]
    if path.suffix == ".gro":
        topologies = [other for other in topologies if other.suffix in GROMACS] or topologies
    xml = [other for other in files if other.suffix == ".xml"]
    systems = [other for other in xml if _has_root(other, "System") and _particles(other) == len(structure.positions)]
    fields = [other for other in xml if structure.topology is not None and _has_root(other, "ForceField")]
    own = [other for other in topologies + systems + fields if path.name.startswith(f"{other.stem}.")]
    if own:
        return max(own, key=lambda other: len(other.stem))
    usual = path if structure.topology is not None else path.with_suffix(_USUAL_TOPOLOGY.get(path.suffix, AMBER[0]))
    chosen = [*([] if usual == path else topologies), *systems, usual][0]
    if not chosen.exists():
        warn(f"No topology lies beside {path.name}. In the job, put the path of yours in place of {chosen.name}.")
    elif others := [other.name for other in topologies + systems + fields if other != chosen]:
        taken = "a usual force field" if chosen == path else chosen.name
        warn(
            f"No file is named like {path.name}, so the job takes {taken}. If it needs {' or '.join(others)}, edit it."
        )
    return chosen


def _has_root(xml: Path, tag: str) -> bool:
    with xml.open("rb") as file:
        return bool(re.search(rf"<{tag}\b".encode(), file.read(2000)))


def _particles(system: Path) -> int:
    return len(re.findall(rb"<Particle mass=", system.read_bytes().partition(b"</Particles>")[0]))


def _is_charmm(topology: Path) -> bool:
    """CHARMM's force fields are fitted with a force switch. GROMACS's includes name them, or CHARMM-GUI's do."""
    if topology.suffix not in GROMACS or not topology.exists():
        return topology.suffix in CHARMM
    converted = topology.parent / "toppar/forcefield.itp"
    if converted.exists() and b"CHARMM FF" in converted.read_bytes()[:2000]:
        return True
    return bool(re.search(rb'(?im)^\s*#include\s+"[^"]*charmm[^"/]*\.ff/', topology.read_bytes()))


def _charmm_parameters(folder: Path) -> list[Path]:
    listing = [path for path in (folder / "toppar.str", folder.parent / "toppar.str") if path.exists()]
    beside, below = (
        [
            path
            for kind in ("*.rtf", "top_*.inp", "*.prm", "*.par", "par_*.inp", "toppar*.str")
            for path in sorted(place.glob(kind))
        ]
        for place in (folder, folder / "toppar")
    )
    return listing[:1] or beside or below


def first_coordinate(structure: Structure, box: Array | None) -> str:
    """A backbone φ, another torsion, the distance between two molecules, or a slight stretch of the only one."""
    positions = in_nanometers(structure.positions)
    near = positions[:_NEARBY]
    tree = cKDTree(near)
    tight = tree.query_pairs(_TO_HYDROGEN, output_type="ndarray")
    light = np.zeros(len(near), bool)
    if structure.names:
        light[:] = [bool(_LIGHT.fullmatch(name)) for name in structure.names.atoms[:_NEARBY]]
    else:  # of two atoms that close, the hydrogen is the later one
        light[tight.max(axis=1, initial=0)] = True
    bonds = tree.query_pairs(_TO_HEAVY_ATOM, output_type="ndarray")
    bonds = np.vstack([bonds[~light[bonds].any(axis=1)], tight[light[tight].sum(axis=1) == 1]])
    for name, torsions in (("phi", _backbone_torsions(structure)), ("torsion", rotatable(bonds, light, near))):
        for atoms in torsions:
            return _DIHEDRAL.format(name, list(atoms))
    labels, reach = components(bonds, len(near)), np.inf if box is None else 0.45 * box.diagonal().min()
    first = int(np.argmin(light))
    distances = np.linalg.norm(near - near[first], axis=1)
    for other in np.flatnonzero((labels != labels[first]) & ~light & (distances < min(reach, 1.0)))[:1]:
        start = min(max(distances[other], 0.3), reach - 0.15)
        return _DISTANCE.format(first, other, start, start + 0.15, 8)
    other = int(np.argmax(distances * (distances < reach)))
    return _DISTANCE.format(first, other, 0.98 * distances[other], 1.02 * distances[other], 4)


def _backbone_torsions(structure: Structure) -> Iterator[Any]:
    previous: dict[str, int] = {}
    for residue in structure.topology.residues() if structure.topology else ():
        atoms = {atom.name: atom.index for atom in residue.atoms()}
        if "C" in previous and {"N", "CA", "C"} <= atoms.keys() and residue.name != "PRO":
            yield previous["C"], atoms["N"], atoms["CA"], atoms["C"]
        previous = atoms
