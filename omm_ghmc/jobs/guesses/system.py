"""The lines of [system] for a structure."""

import itertools
from collections.abc import Callable
from pathlib import Path

from omm_ghmc.model.readers.solvent import solvent_of
from omm_ghmc.model.readers.structures.boxes import read_box, real_box
from omm_ghmc.model.readers.structures.formats import Structure
from omm_ghmc.model.readers.topologies import AMBER, CHARMM, GROMACS
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import warn
from omm_ghmc.support.units import Array

from .files import box_file_of, charmm_parameters, has_charmm_force_field, is_xml_of

Quote = Callable[[Path], str]  # returns a path as the job file is to spell it

_USUAL_CUTOFF = 0.9  # nm
_SHORTEST_CUTOFF = 0.8  # nm; force fields are not made for less
_CUTOFF_PER_HEIGHT = 0.49  # OpenMM allows half of the box
_LOWEST_BOX_FOR_CHARMM = 2.4  # nm; twice CHARMM's cutoff
_FEWEST_RESIDUES_OF_A_LIQUID = 20
# CHARMM's force fields are fitted with this cutoff and a force switch.
_CHARMM_CUTOFF = [
    'nonbonded_cutoff = "1.2 nm"',
    'switch_distance = "1 nm"',
    "force_switch = true               # a guess: CHARMM's switch, not that of a plain OpenMM script",
]


def system_lines(path: Path, structure: Structure, source: Path, quoted: Quote) -> tuple[list[str], Array | None]:
    """Return the lines of [system], and the box in nm if there is one. `source` is what `source_of` gave."""
    lines = [f"structure = {quoted(path)}"]
    vectors = real_box(structure.box)
    box_file = box_file_of(path, source)
    if vectors is None and box_file is not None:
        lines.append(f"box = {quoted(box_file)}")
        vectors, _ = read_box(box_file)
    box = None if vectors is None else box_of(vectors)
    if is_xml_of(source, "System"):
        lines.append(f"system = {quoted(source)}")
        return lines, box
    lines += _force_field_lines(path, source, quoted)
    lines += _nonbonded_lines(path, structure, source, box)
    index = path.with_name("index.ndx")
    if source.suffix in GROMACS and index.exists():
        lines.append(f"index = {quoted(index)}")
    lines.append('constraints = "HBonds"            # None, HBonds, AllBonds or HAngles')
    lines.append('# hydrogen_mass = "3 amu"')
    return lines, box


def _force_field_lines(path: Path, source: Path, quoted: Quote) -> list[str]:
    """Return the lines that name the topology or the force field."""
    if source.suffix == ".xml":
        return [f"forcefield = [{quoted(source)}]"]
    if source == path:
        return ['forcefield = ["amber14-all.xml", "amber14/tip3p.xml"]   # a guess']
    lines = [f"topology = {quoted(source)}   # .prmtop, .top, or .psf with its parameter files as forcefield"]
    if source.suffix in CHARMM:
        files = ", ".join(quoted(file) for file in charmm_parameters(path.parent))
        lines.append(f"forcefield = [{files}]")
    return lines


def _nonbonded_lines(path: Path, structure: Structure, source: Path, box: Array | None) -> list[str]:
    """Return the lines about the box, the nonbonded method and the cutoff."""
    lines = []
    if box is None:
        lines.append('# box = ["3 nm", "3 nm", "3 nm"]  # its real lengths, if the structure is solvated')
        if source.suffix in AMBER + CHARMM:
            lines.append('# implicit_solvent = "OBC2"       # without it or a box, the job is in vacuum')
    if _periodicity_is_in_doubt(structure, has_box=box is not None):
        lines.append('# nonbonded_method = "PME"        # or "NoCutoff": this structure needs you to choose')
    elif box is not None:
        height = box.diagonal().min()
        if has_charmm_force_field(source) and height > _LOWEST_BOX_FOR_CHARMM:
            lines += _CHARMM_CUTOFF
        else:
            lines += _cutoff_lines(path, structure, height)
    return lines


def _periodicity_is_in_doubt(structure: Structure, has_box: bool) -> bool:
    """Say whether a PDB or mmCIF file has solvent without a box, or a box without solvent."""
    if structure.topology is None:
        return False
    has_solvent = solvent_of(structure.topology).molecules > 0
    return has_solvent != has_box


def _cutoff_lines(path: Path, structure: Structure, height: float) -> list[str]:
    """Return the lines with a cutoff that fits a box of this least height, or with none if the box cannot be meant."""
    cutoff = min(_USUAL_CUTOFF, _CUTOFF_PER_HEIGHT * height)
    if cutoff < _SHORTEST_CUTOFF:
        small = f"The box of {path.name} is only {height:.3g} nm high"
        if _has_few_residues(structure):
            warn(f"{small} and holds no solvent, so the job is in vacuum. For a periodic one, give it a larger box.")
            return ['nonbonded_method = "NoCutoff"     # a guess: the box is too small to be meant']
        warn(f"{small}, so the job's cutoff is {cutoff:.2g} nm, less than force fields are made for. Use a larger box.")
    return [f'nonbonded_cutoff = "{cutoff:.2g} nm"   # a guess', f'# switch_distance = "{cutoff - 0.1:.2g} nm"']


def _has_few_residues(structure: Structure) -> bool:
    """Say whether the file's own numbers show too few residues for a liquid."""
    if structure.names is None:
        return False
    residues = list(itertools.groupby(structure.names.numbers))
    return len(residues) < _FEWEST_RESIDUES_OF_A_LIQUID
