"""The keys of [system] as the arguments of createSystem."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import openmm
from openmm import app, unit

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, choice, suggestion

from .quantities import parse_quantity
from .settings import SystemSection

PERIODIC_METHODS = ("CutoffPeriodic", "Ewald", "PME", "LJPME")
METHODS = ("NoCutoff", "CutoffNonPeriodic", *PERIODIC_METHODS)
_NEEDS_A_UNIT = {"Cutoff": "1 nm", "Mass": "1 amu", "Conc": "0.15 M", "Kappa": "1/nm"}
_SALT = "implicitSolventSaltConc"


def create_system(
    create: Callable[..., openmm.System], first: list[Any], section: SystemSection, method: str, temperature: Any
) -> openmm.System:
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
    options = {name: value for name, value in options.items() if value is not None}
    parameters, extras = inspect.signature(create).parameters, section.model_extra or {}
    keys = {_argument(key, parameters): key for key in extras}
    options |= {name: _value(name, key, extras[key]) for name, key in keys.items()}
    if _SALT in options:
        _with_salt(options, parameters, temperature)
    try:
        system = create(*first, **options)
    except ValueError as error:
        unused = re.search(r"The argument '(\w+)' was specified", str(error))
        if missing := re.search(r"No template found for residue (\d+) \(", str(error)):
            residue = list(first[0].residues())[int(missing[1])]
            chain = f" of chain {residue.chain.id}" if residue.chain.id.strip() else ""
            raise ValueError(
                f"{error} In the file, that is {residue.name} {residue.id}{chain}. Add its force field, or give a "
                "topology or a serialised system in place of forcefield."
            ) from None
        if "for neck lookup" in str(error):
            raise GHMCError(
                f"{solvent or 'GBn'} does not cover the radii of these atoms ({error}). Rebuild the topology with the "
                'radii that it was fitted for (bondi for GBn, mbondi3 for GBn2), or use implicit_solvent = "OBC2".'
            ) from None
        if not unused:
            raise
        raise _unknown(keys.get(unused[1], keys.get(_SALT, unused[1])), parameters) from None
    _drop_constant_torsions(system, of_charmm=bool(first) and isinstance(first[0], app.CharmmParameterSet))
    if section.force_switch:
        if section.switch_distance is None or method == "LJPME":
            raise GHMCError('force_switch needs switch_distance, such as "1 nm", and a method other than LJPME.')
        switch_forces(system)
    return system


def _drop_constant_torsions(system: openmm.System, of_charmm: bool) -> None:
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
            if of_charmm and height._value != 0:
                raise GHMCError(
                    f"The dihedral of atoms {atoms} has multiplicity 0, which OpenMM's reader cannot build. If it is "
                    "meant to be harmonic, list it as an improper. If it is a constant, set its force constant to 0."
                )
            force.setTorsionParameters(number, *atoms, 1, phase, 0)


def _argument(key: str, parameters: Any) -> str:
    """Any spelling of a parameter. A ForceField also takes options for its forces, which it checks itself."""
    known = {name.lower(): name for name in (*parameters, _SALT)}
    name = known.get(re.sub(r"[-_\s]", "", key.lower())) or re.sub(r"[-_\s]+(.)", lambda m: m[1].upper(), key)
    if name in ("params", "topology", "args") or not (name in parameters or "args" in parameters):
        raise _unknown(key, parameters)
    return name


def _unknown(key: str, parameters: Any) -> GHMCError:
    theirs = (
        re.sub(r"(?<=[a-z])([A-Z])", r"_\1", name).lower() for name in parameters if name not in ("args", "params")
    )
    return GHMCError(
        f"In [system]: unknown key '{key}': it is not ours, and createSystem has no use for it with these files. "
        + suggestion(key, [*SystemSection.model_fields, *theirs])
    )


def _value(name: str, key: str, value: Any) -> Any:
    for ending, example in _NEEDS_A_UNIT.items():
        if name.endswith(ending):
            quantity = parse_quantity(value, example)
            units.to_float(quantity, parse_quantity(example, example).unit, key)
            return quantity
    if isinstance(value, str) and value.strip().lower() in ("true", "false", "yes", "no"):
        raise GHMCError(f"In [system]: write {key} = true or false, without quotes.")
    if isinstance(value, str) and re.match(r"\s*[+-]?\.?[0-9]", value):
        return parse_quantity(value, "1 nm")
    return None if value in ("None", "none") else value


def _with_salt(options: dict[str, Any], parameters: Any, temperature: Any) -> None:
    """The screening depends on the temperature. A ForceField takes it only as κ, for which this is Amber's formula."""
    if _SALT not in parameters:
        strength = options.pop(_SALT).value_in_unit(unit.molar) / options.get("solventDielectric", 78.5)
        options["implicitSolventKappa"] = 7.3 * 50.33355 * math.sqrt(strength / temperature.value_in_unit(unit.kelvin))
    elif "implicitSolvent" not in options:
        raise GHMCError("A salt concentration needs implicit_solvent. Explicit solvent has its own ions.")
    else:
        options["temperature"] = temperature


def switch_forces(system: openmm.System) -> None:
    """Replace OpenMM's switch of the Lennard-Jones energy by CHARMM's switch of its force (Steinbach and Brooks)."""
    nonbonded = next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    start = nonbonded.getSwitchingDistance()._value
    cutoff = nonbonded.getCutoffDistance()._value
    if not 0 < start < cutoff:
        raise GHMCError("force_switch needs a switch_distance below nonbonded_cutoff.")
    energy = f"repulsion*{_switched_power(6, start, cutoff)} - attraction*{_switched_power(3, start, cutoff)}"
    for force in system.getForces():
        if isinstance(force, openmm.CustomNonbondedForce):
            _switch_table(force, energy)
    nonbonded.setUseSwitchingFunction(False)
    nonbonded.setUseDispersionCorrection(False)
    epsilons = (nonbonded.getParticleParameters(i)[2]._value for i in range(system.getNumParticles()))
    if any(epsilons):
        system.addForce(_take_out_lennard_jones(nonbonded, energy))


def _switched_power(n: int, start: float, cutoff: float) -> str:
    """Return the expression for 1/r^2n with its force switched to zero between `start` and `cutoff`."""
    inner = f"1/r^{2 * n} - {(start * cutoff) ** -n!r}"
    outer = f"{cutoff**n / (cutoff**n - start**n)!r}*(1/r^{n} - {cutoff**-n!r})^2"
    return f"select(step(r - {start!r}), {outer}, {inner})"


def _switch_table(force: openmm.CustomNonbondedForce, energy: str) -> None:
    """Give the switched energy to a force in which OpenMM's readers tabulate Lennard-Jones terms by atom type."""
    text = force.getEnergyFunction().replace(" ", "")
    if text.startswith("(a/r6)^2-b/r6;"):
        repulsion = "acoef(type1,type2)^2"
    elif text.startswith("acoef(type1,type2)/r^12-bcoef(type1,type2)/r^6"):
        repulsion = "acoef(type1,type2)"
    elif force.getUseSwitchingFunction():
        raise GHMCError(f"force_switch does not know the nonbonded energy '{text[:60]}'. Remove force_switch.")
    else:
        return
    force.setEnergyFunction(f"{energy}; repulsion={repulsion}; attraction=bcoef(type1,type2)")
    force.setUseSwitchingFunction(False)
    force.setUseLongRangeCorrection(False)


def start_of_force_switch(force: openmm.Force) -> float | None:
    """Return the distance in nm at which the switch begins, if `switch_forces` has written this force."""
    if not isinstance(force, openmm.CustomNonbondedForce):
        return None
    found = re.match(r"repulsion\*select\(step\(r - ([\d.]+)\)", force.getEnergyFunction())
    return float(found[1]) if found else None


def _take_out_lennard_jones(nonbonded: openmm.NonbondedForce, energy: str) -> openmm.CustomNonbondedForce:
    """Move the Lennard-Jones terms of ordinary pairs to a new force with this energy, and return that force."""
    mixing = "repulsion=attraction*s6; attraction=4*sqrt(epsilon1*epsilon2)*s6; s6=((sigma1+sigma2)/2)^6"
    force = openmm.CustomNonbondedForce(f"{energy}; {mixing}")
    force.setNonbondedMethod(min(nonbonded.getNonbondedMethod(), force.CutoffPeriodic))
    force.setCutoffDistance(nonbonded.getCutoffDistance())
    force.addPerParticleParameter("sigma")
    force.addPerParticleParameter("epsilon")
    for i in range(nonbonded.getNumParticles()):
        charge, sigma, epsilon = nonbonded.getParticleParameters(i)
        force.addParticle([sigma._value, epsilon._value])
        nonbonded.setParticleParameters(i, charge, sigma, 0)
    for number in range(nonbonded.getNumExceptions()):
        force.addExclusion(*nonbonded.getExceptionParameters(number)[:2])
    return force
