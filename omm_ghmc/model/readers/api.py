"""The readers from Python."""

import os
from pathlib import Path

import openmm
from openmm import app, unit

from omm_ghmc.support.errors import GHMCError

from .findings import PYTHON_WORDING, Findings

_SALT_TEMPERATURE = 298.15  # K; the default of OpenMM's createSystem


def load_system(
    structure: str | os.PathLike[str] | None = None,
    *,
    temperature: float | unit.Quantity | str | None = None,
    **settings: object,
) -> tuple[app.Topology, openmm.System, unit.Quantity]:
    """Read the files of OpenMM, Amber, GROMACS, CHARMM, NAMD or ASE, as a job file does.

    OpenMM's own readers build other physics than some files describe, and say nothing. This function corrects that
    with a warning, or else refuses the files.

    Parameters
    ----------
    structure : str or Path, optional
        The file with the positions. It may be left out if ``state`` names a serialised State.
    temperature : float, Quantity or str, default 298.15 K
        The temperature at which the salt of an implicit solvent screens. A job takes that of its run.
    **settings : object
        The keys of a job file's ``[system]`` table, which the manual's page on job files describes. Among them are
        ``forcefield``, ``topology``, ``system``, ``constraints`` and any further option of ``createSystem``.
        With ``calculator`` and ``calculator_options``, ASE reads the structure, and the result is that of `from_ase`.
        Each takes what it takes there, such as ``"1 nm"`` or ``"PME"``, and also:

        - a Path for a file. Paths are relative to the working folder;
        - a Quantity, or a bare number in nm, rad, amu or mol/L;
        - OpenMM's constants, such as ``app.PME`` and ``app.HBonds``, and None for the default;
        - three vectors for ``box``.

    Returns
    -------
    topology : openmm.app.Topology
        It has the box, and the names and residue numbers of the files, not OpenMM's standard ones. It has no atoms
        if no file names them.
    system : openmm.System
        The box and the parameters of a ``state`` are its defaults, so every Context and every run begins with them.
        A warning names any parameter that it cannot take.
    positions : Quantity
        An array of shape (particles, 3), in nm. The velocities of a ``state`` are not returned.

    Raises
    ------
    GHMCError
        If a file cannot be read or built faithfully, the files do not belong together, or a setting is wrong.

    Examples
    --------
    >>> from openmm import app
    >>> from omm_ghmc import load_system
    >>> topology, system, positions = load_system(
    ...     "systems/butane/butane.pdb", forcefield="systems/butane/butane.xml", constraints=app.AllBonds
    ... )
    >>> positions.shape, system.getNumConstraints()
    ((4, 3), 3)
    """
    # These import pydantic, which would slow down every `import omm_ghmc`.
    from .loading import freeze, make_selector, read_system
    from .settings.keywords import section_from_keywords, temperature_from_keyword
    from .structures.formats import in_nanometers
    from .structures.states import adopt_as_defaults

    section = section_from_keywords({"structure": structure, **settings})
    kelvins = temperature_from_keyword(_SALT_TEMPERATURE if temperature is None else temperature)
    folder = Path()
    loaded = read_system(section, folder, kelvins, Findings(wording=PYTHON_WORDING))
    if loaded.doubt:
        raise GHMCError(loaded.doubt)
    system = loaded.system
    selector = make_selector(loaded, section, folder, PYTHON_WORDING)
    freeze(system, section, selector)
    if loaded.start.state is not None:
        adopt_as_defaults(system, loaded.start.state)
    topology = selector.topology or app.Topology()
    if system.usesPeriodicBoundaryConditions():
        topology.setPeriodicBoxVectors(system.getDefaultPeriodicBoxVectors())
    else:
        topology.setPeriodicBoxVectors(loaded.start.box)
    return topology, system, unit.Quantity(in_nanometers(loaded.start.positions), unit.nanometer)
