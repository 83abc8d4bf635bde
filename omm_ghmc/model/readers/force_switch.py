"""CHARMM's switch of the Lennard-Jones force, which OpenMM's NonbondedForce does not have."""

import re

import openmm

from omm_ghmc.support.errors import GHMCError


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
    """Return the expression for 1/r^2n with its force switched to zero between a = `start` and b = `cutoff`.

    That is 1/r^2n - 1/(ab)^n below a, and b^n / (b^n - a^n) * (1/r^n - 1/b^n)^2 from there on.
    """
    inner = f"1/r^{2 * n} - {(start * cutoff) ** -n!r}"
    outer = f"{cutoff**n / (cutoff**n - start**n)!r}*(1/r^{n} - {cutoff**-n!r})^2"
    return f"select(step(r - {start!r}), {outer}, {inner})"


def _switch_table(force: openmm.CustomNonbondedForce, energy: str) -> None:
    """Give the switched `energy` to a force in which OpenMM's readers tabulate Lennard-Jones terms by atom type.

    `energy` is a formula in `repulsion` and `attraction`, which are C12 and C6. Any other force is left as it is, or
    refused if it has OpenMM's switch.
    """
    text = force.getEnergyFunction().replace(" ", "")
    if text.startswith("(a/r6)^2-b/r6;"):  # the table holds the root of C12
        repulsion = "acoef(type1,type2)^2"
    elif text.startswith("acoef(type1,type2)/r^12-bcoef(type1,type2)/r^6"):  # the table holds C12 itself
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
