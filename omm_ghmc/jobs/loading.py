"""From the [system] table of a job file to a System, through OpenMM's own readers."""

import io
import re
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from .. import units
from ..errors import GHMCError, choice
from ..files.text import read_text
from ..model.states import box_of
from .schema import SystemSection

AMBER, GROMACS, CHARMM = (".prmtop", ".parm7"), (".top",), (".psf",)
_PERIODIC_METHODS = ("CutoffPeriodic", "Ewald", "PME", "LJPME")
_METHODS = ("NoCutoff", "CutoffNonPeriodic", *_PERIODIC_METHODS)
_PLACEHOLDER_BOX = 0.11  # nm; files without a box often carry a cube of 1 Å
_OPENMM_DATA = Path(app.__file__).parent / "data"
_IMPLICIT_SOLVENT = re.compile(r'<GBSAOBCForce|<CustomGBForce|customgbforces|<Include file="(implicit/|\w+_obc\.xml)')


@dataclass
class Structure:
    positions: Any
    topology: app.Topology | None = None
    box: Any = None


@contextmanager
def _reading(what: object) -> Iterator[None]:
    """OpenMM's readers raise all kinds of exception, bare ones too."""
    try:
        yield
    except GHMCError:
        raise
    except Exception as error:
        raise GHMCError(f"OpenMM cannot use {what}: {str(error) or type(error).__name__}") from None


def locate(folder: Path, name: str) -> Path:
    """A path of a job file, which may have been typed on another operating system."""
    spellings = (unicodedata.normalize(form, name.strip().replace("\\", "/")) for form in ("NFC", "NFD"))
    paths = [folder / Path(spelling).expanduser() for spelling in (name, *spellings)]
    return next((path for path in paths if path.exists()), paths[0])


def _kind(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _write_clean(source: Path, copy: Path) -> None:
    copy.write_text(read_text(source, lenient=True), encoding="ascii", errors="replace")


@contextmanager
def _clean_copy(path: Path) -> Iterator[str]:
    """Some readers take only a path, and only plain text."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"copy{_kind(path)}"
        _write_clean(path, copy)
        yield str(copy)


def read_structure(path: Path) -> Structure:
    kind, text = _kind(path), read_text(path, lenient=True)
    with _reading(path):
        if kind in (".pdb", ".ent", ".cif", ".mmcif", ".pdbx"):
            if not re.search(r"^(ATOM|HETATM|_atom_site)", text, re.MULTILINE):
                raise GHMCError(f"{path} holds no atoms. Is it the right file?")
            file = (app.PDBFile if kind in (".pdb", ".ent") else app.PDBxFile)(io.StringIO(text))
            return Structure(file.getPositions(asNumpy=True), file.topology, file.topology.getPeriodicBoxVectors())
        if text.startswith("CDF"):
            file = app.AmberInpcrdFile(str(path))
            return Structure(file.positions, None, file.boxVectors)
        with _clean_copy(path) as copy:
            if kind == ".gro":
                file = app.GromacsGroFile(copy)
                return Structure(file.positions, None, file.getPeriodicBoxVectors())
            if kind in (".crd", ".cor") and text.startswith("*"):
                return Structure(app.CharmmCrdFile(copy).positions)
            if kind in (".inpcrd", ".rst7", ".rst", ".restrt", ".crd"):
                file = app.AmberInpcrdFile(copy)
                return Structure(file.positions, None, file.boxVectors)
    raise GHMCError(f"{path} is not a known kind of structure. Use .pdb, .cif, .gro, .inpcrd, .rst7 or .crd.")


def read_xml(path: Path, kind: type) -> Any:
    with _reading(path):
        result = openmm.XmlSerializer.deserialize(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path)))
    if not isinstance(result, kind):
        raise GHMCError(f"{path} holds a {type(result).__name__}, but a {kind.__name__} is needed there.")
    return result


def real_box(vectors: Any) -> Any:
    return None if vectors is None or box_of(vectors).diagonal().min() < _PLACEHOLDER_BOX else vectors


def load_system(section: SystemSection, folder: Path) -> tuple[app.Topology | None, openmm.System, Any]:
    """The topology, the System with its box set, and the starting positions or State."""
    if not (section.structure or section.state):
        raise GHMCError("[system] needs a structure or a state to start from.")
    structure = read_structure(locate(folder, section.structure)) if section.structure else Structure(None)
    start, box = structure.positions, real_box(structure.box)
    if section.state:
        start = read_xml(locate(folder, section.state), openmm.State)
        box = _box_of_state(section, folder, start.getPeriodicBoxVectors(), box is not None)
    if section.box is not None:
        sides = units.to_array(section.box, unit.nanometer, "box")
        if sides.shape != (3,) or sides.min() <= 0 or section.state:
            raise GHMCError('box takes three lengths, such as ["3 nm", "3 nm", "4 nm"], and not with a state.')
        box = [openmm.Vec3(*row) for row in np.diag(sides)] * unit.nanometer

    if section.system:
        ignored = section.model_fields_set - {"system", "state", "structure", "box", "frozen"}
        if ignored:
            raise GHMCError(f"A serialised System is used as it is, so '{min(ignored)}' would do nothing. Remove it.")
        system = read_xml(locate(folder, section.system), openmm.System)
        if section.box is not None or (box is not None and system.usesPeriodicBoundaryConditions()):
            system.setDefaultPeriodicBoxVectors(*box)
        return structure.topology, system, start
    with _reading("the files under [system]"):
        return *_create_system(section, folder, structure, box), start


def _box_of_state(section: SystemSection, folder: Path, vectors: Any, structure_has_box: bool) -> Any:
    """A State always has a box. Without periodicity it is OpenMM's default, a cube of 2 nm."""
    method = section.nonbonded_method and choice(section.nonbonded_method, _METHODS, "nonbonded_method")
    if structure_has_box or method in _PERIODIC_METHODS:
        return vectors
    if method or section.system or _is_implicit(section, folder):  # the box does not decide the periodicity
        return None if section.structure else vectors
    if not np.array_equal(box_of(vectors), 2 * np.eye(3)):
        return vectors
    if not section.structure and _kind(Path(section.topology or "")) in GROMACS + CHARMM:
        raise GHMCError(
            "The state's box is a cube of 2 nm, which OpenMM also writes for a system with no box. Say which it is, "
            'with nonbonded_method = "PME" or "NoCutoff".'
        )
    return None


def _is_implicit(section: SystemSection, folder: Path) -> bool:
    paths = (path for name in section.forcefield for path in (locate(folder, name), _OPENMM_DATA / name))
    texts = (read_text(path, lenient=True) for path in paths if _kind(path) == ".xml" and path.is_file())
    return bool(section.implicit_solvent) or any(map(_IMPLICIT_SOLVENT.search, texts))


def _create_system(section: SystemSection, folder: Path, structure: Structure, box: Any) -> tuple[Any, openmm.System]:
    if not section.topology:
        if not section.forcefield or structure.topology is None:
            raise GHMCError("[system] needs a forcefield with a PDB or mmCIF structure, or a topology, or a system.")
        if section.implicit_solvent:
            raise GHMCError('With force fields, implicit solvent is one of them, such as "implicit/obc2.xml".')
        located = [locate(folder, name) for name in section.forcefield]
        names = [str(path) if path.exists() else name for path, name in zip(located, section.forcefield, strict=True)]
        structure.topology.setPeriodicBoxVectors(box)
        return structure.topology, app.ForceField(*names).createSystem(
            structure.topology, **_options(section, folder, box)
        )

    path, arguments = locate(folder, section.topology), []
    if section.forcefield and _kind(path) not in CHARMM:
        raise GHMCError(f"{path.name} has its own parameters, so forcefield would do nothing. Remove it.")
    with _clean_copy(path) as copy:
        if _kind(path) in AMBER or read_text(path, lenient=True).startswith("%VERSION"):
            file = app.AmberPrmtopFile(copy, periodicBoxVectors=box)
        elif _kind(path) in GROMACS:
            includes = section.include_directory and str(locate(folder, section.include_directory))
            _copy_includes(Path(copy), path.parent, {})
            file = app.GromacsTopFile(copy, periodicBoxVectors=box, includeDir=includes)
        elif _kind(path) in CHARMM:
            file = app.CharmmPsfFile(copy, periodicBoxVectors=box)
            arguments = [_charmm_parameters([locate(folder, name) for name in section.forcefield])]
        else:
            raise GHMCError(f"{path} is not a known kind of topology. Use .prmtop, .parm7, .top or .psf.")
    return file.topology, file.createSystem(
        *arguments, **_options(section, folder, file.topology.getPeriodicBoxVectors())
    )


def _copy_includes(copy: Path, home: Path, copies: dict[Path, Path]) -> None:
    """Point the copy of a GROMACS file at clean copies of the files that it includes from its own folder."""

    def redirected(match: re.Match[str]) -> str:
        source = (home / match[1]).resolve()
        if not source.is_file():
            return match[0]
        if source not in copies:
            copies[source] = copy.with_name(f"{len(copies)}.itp")
            _write_clean(source, copies[source])
            _copy_includes(copies[source], source.parent, copies)
        return f'#include "{copies[source].name}"'

    copy.write_text(re.sub(r'#include\s+"([^"]+)"', redirected, copy.read_text()))


def _charmm_parameters(paths: list[Path]) -> app.CharmmParameterSet:
    if not paths:
        raise GHMCError('A .psf topology needs its parameter files, such as forcefield = ["top.rtf", "par.prm"].')
    with tempfile.TemporaryDirectory() as folder:
        copies = [Path(folder) / f"{i}-{path.name.lower()}" for i, path in enumerate(paths)]
        for copy, path in zip(copies, paths, strict=True):
            _write_clean(path, copy)
        return app.CharmmParameterSet(*map(str, copies))


def _options(section: SystemSection, folder: Path, box: Any) -> dict[str, Any]:
    method = section.nonbonded_method or ("NoCutoff" if box is None or _is_implicit(section, folder) else "PME")
    method = choice(method, _METHODS, "nonbonded_method")
    if method == "NoCutoff" and (section.nonbonded_cutoff is not None or section.switch_distance is not None):
        raise GHMCError("A cutoff is given, but nonbonded_method is NoCutoff, the default without a box. Set it.")
    constraints = choice(section.constraints or "None", ("None", "HBonds", "AllBonds", "HAngles"), "constraints")
    solvent = section.implicit_solvent and choice(
        section.implicit_solvent, ("HCT", "OBC1", "OBC2", "GBn", "GBn2"), "implicit_solvent"
    )
    options = {
        "nonbondedMethod": getattr(app, method),
        "constraints": getattr(app, constraints, None),
        "rigidWater": section.rigid_water,
        "nonbondedCutoff": section.nonbonded_cutoff,
        "switchDistance": section.switch_distance,
        "ewaldErrorTolerance": section.ewald_error_tolerance,
        "hydrogenMass": section.hydrogen_mass,
        "implicitSolvent": getattr(app, solvent) if solvent else None,
    }
    return {name: value for name, value in options.items() if value is not None}
