"""The readers' settings as the arguments of createSystem, and what is done to the System that it returns."""

import inspect
import math
import re
from collections.abc import Callable, Collection

import openmm
from openmm import app, unit

from omm_ghmc.support.errors import GHMCError, choice, suggestion

from .findings import Wording
from .force_switch import switch_forces
from .settings import SystemSection
from .settings.quantities import parse_quantity, quantity_like
from .settings.sections import bare_key
from .settings.system import QUANTITY_OPTIONS
from .topologies import Builder

_CONSTRAINTS = ("None", "HBonds", "AllBonds", "HAngles")
_IMPLICIT_SOLVENTS = ("HCT", "OBC1", "OBC2", "GBn", "GBn2")
_SALT = "implicitSolventSaltConc"
_WATER_DIELECTRIC = 78.5  # OpenMM's default

Options = dict[str, object]  # of createSystem, by its own names


def create_system(
    builder: Builder, section: SystemSection, method: str, temperature: unit.Quantity, wording: Wording
) -> openmm.System:
    """Return the System with this nonbonded method. `temperature` is that at which any salt screens."""
    if method == "NoCutoff" and (section.nonbonded_cutoff is not None or section.switch_distance is not None):
        raise GHMCError("A cutoff is given, but nonbonded_method is NoCutoff, the default without a box. Set it.")
    create: Callable[..., openmm.System] = builder.file.createSystem
    parameters = inspect.signature(create).parameters
    options = _usual_options(section, method)
    further = section.model_extra or {}
    typed_keys = {_option_name(key, parameters, wording): key for key in further}
    for name, key in typed_keys.items():
        options[name] = _option_value(name, key, further[key], wording)
    if _SALT in options:
        _add_screening(options, parameters, temperature)
    try:
        system = create(*builder.arguments, **options)
    except ValueError as error:
        unused = re.search(r"The argument '(\w+)' was specified", str(error))
        if unused:  # An option that the user did not type has come from the salt.
            key = typed_keys.get(unused[1]) or typed_keys.get(_SALT) or unused[1]
            raise _unknown_key(key, parameters, wording) from None
        raise _explained(error, builder.topology, options) from None
    _drop_constant_torsions(system, may_be_harmonic=isinstance(builder.file, app.CharmmPsfFile))
    if section.force_switch:
        if section.switch_distance is None or method == "LJPME":
            raise GHMCError('force_switch needs switch_distance, such as "1 nm", and a method other than LJPME.')
        switch_forces(system)
    return system


def _usual_options(section: SystemSection, method: str) -> Options:
    """Return the options for the settings that have a field of their own, and that are given."""
    constraints = choice(section.constraints or "None", _CONSTRAINTS, "constraints")
    options = {
        "nonbondedMethod": getattr(app, method),
        "constraints": None if constraints == "None" else getattr(app, constraints),
        "rigidWater": section.rigid_water,
        "nonbondedCutoff": section.nonbonded_cutoff,
        "switchDistance": section.switch_distance,
        "ewaldErrorTolerance": section.ewald_error_tolerance,
        "hydrogenMass": section.hydrogen_mass,
    }
    if section.implicit_solvent:
        solvent = choice(section.implicit_solvent, _IMPLICIT_SOLVENTS, "implicit_solvent")
        options["implicitSolvent"] = getattr(app, solvent)
    return {name: value for name, value in options.items() if value is not None}


def _option_name(key: str, parameters: Collection[str], wording: Wording) -> str:
    """Return createSystem's name for a further key, which may have any spelling."""
    known = {name.lower(): name for name in (*parameters, _SALT)}
    camel_case = re.sub(r"[-_\s]+(.)", lambda gap: gap[1].upper(), key)
    name = known.get(bare_key(key), camel_case)
    takes_any_option = "args" in parameters  # A ForceField passes options on to its forces, and checks them itself.
    if name in ("params", "topology", "args") or not (name in parameters or takes_any_option):
        raise _unknown_key(key, parameters, wording)
    return name


def _unknown_key(key: str, parameters: Collection[str], wording: Wording) -> GHMCError:
    known = list(SystemSection.model_fields)
    for name in parameters:
        if name not in ("args", "params"):
            known.append(re.sub(r"(?<=[a-z])([A-Z])", r"_\1", name).lower())
    return GHMCError(
        f"In {wording.settings}: unknown {wording.key} '{key}': it is not ours, and createSystem has no use for it "
        f"with these files. {suggestion(key, known)}"
    )


def _option_value(name: str, key: str, value: object, wording: Wording) -> object:
    """Return the value of a further option. A text that begins with a number is a quantity."""
    for ending, example in QUANTITY_OPTIONS.items():
        if name.endswith(ending):
            return quantity_like(value, example, key)
    if not isinstance(value, str):
        return value
    if value.strip().lower() in ("true", "false", "yes", "no"):
        raise GHMCError(f"In {wording.settings}: write {key} = {wording.true} or {wording.false}, without quotes.")
    if re.match(r"\s*[+-]?\.?[0-9]", value):
        return parse_quantity(value, "1 nm")
    if value in ("None", "none"):
        return None
    return value


def _add_screening(options: Options, parameters: Collection[str], temperature: unit.Quantity) -> None:
    """Make the options' salt screen at this temperature.

    A ForceField takes only the inverse Debye length κ. By Amber's formula, κ = 0.73 · 50.33355 √(c / εT) in 1/Å, for
    the concentration c in mol/L and the solvent's dielectric constant ε.
    """
    if _SALT not in parameters:
        concentration: unit.Quantity = options.pop(_SALT)
        strength = concentration.value_in_unit(unit.molar) / options.get("solventDielectric", _WATER_DIELECTRIC)
        options["implicitSolventKappa"] = 7.3 * 50.33355 * math.sqrt(strength / temperature.value_in_unit(unit.kelvin))
    elif "implicitSolvent" not in options:
        raise GHMCError("A salt concentration needs implicit_solvent. Explicit solvent has its own ions.")
    else:
        options["temperature"] = temperature


def _explained(error: ValueError, topology: app.Topology, options: Options) -> Exception:
    """Return an error of createSystem with its remedy, if we know one, or else as it is."""
    missing = re.search(r"No template found for residue (\d+) \(", str(error))
    if missing:
        residue = list(topology.residues())[int(missing[1])]
        chain = f" of chain {residue.chain.id}" if residue.chain.id.strip() else ""
        return ValueError(
            f"{error} In the file, that is {residue.name} {residue.id}{chain}. Add its force field, or give a "
            "topology or a serialised system in place of forcefield."
        )
    if "for neck lookup" in str(error):
        return GHMCError(
            f"{options.get('implicitSolvent', 'GBn')} does not cover the radii of these atoms ({error}). Rebuild the "
            "topology with the radii that it was fitted for (bondi for GBn, mbondi3 for GBn2), or use "
            'implicit_solvent = "OBC2".'
        )
    return error


def _drop_constant_torsions(system: openmm.System, may_be_harmonic: bool) -> None:
    """Turn off each term of periodicity 0, which exerts no force but which no Context accepts.

    In CHARMM's files such a term may be a harmonic one, so there it is refused.
    """
    for force in system.getForces():
        if not isinstance(force, openmm.PeriodicTorsionForce):
            continue
        for number in range(force.getNumTorsions()):
            *atoms, periodicity, phase, height = force.getTorsionParameters(number)
            if periodicity != 0:
                continue
            if may_be_harmonic and height._value != 0:
                raise GHMCError(
                    f"The dihedral of atoms {atoms} has multiplicity 0, which OpenMM's reader cannot build. If it is "
                    "meant to be harmonic, list it as an improper. If it is a constant, set its force constant to 0."
                )
            force.setTorsionParameters(number, *atoms, 1, phase, 0)
