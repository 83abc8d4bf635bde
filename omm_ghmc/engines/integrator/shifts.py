"""The jumps at the cutoff as helper forces, so that the program can take them out of the energy."""

import hashlib

import numpy as np
import openmm

from omm_ghmc.forces.cutoffs import Jump, Shift
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.errors import warn

_MOST_FACTORS = 6  # products that may stand for a table
_NEGLIGIBLE = 1e-7  # of a table's largest eigenvalue; this is single precision's rounding


class Shifts:
    """The helper forces whose energy is the sum of the jumps. They share one name, one switch and one force group.

    It is false where there is no jump, and then it only watches for one to appear.
    """

    def __init__(self, system: openmm.System) -> None:
        self._system = system
        self._shift = Shift(system)
        self._shift.update({})
        self._stale = False
        self._descriptions = self._describe_jumps()
        self.switch = PREFIX + hashlib.sha256(repr(self._descriptions).encode()).hexdigest()[:12]
        self.group = 0  # until `install`

    def __bool__(self) -> bool:
        return bool(self._descriptions)

    def _describe_jumps(self) -> list[str]:
        """Return each jump as XML, with its table. Unlike the factors, that is rounded alike on every machine."""
        forces = [_force(jump, "switch", most_factors=0) for jump in self._shift.jumps]
        return [openmm.XmlSerializer.serialize(force) for force in forces]

    def install(self, group: int) -> None:
        """Add the forces to the System in this force group, unless an earlier integrator has left them there."""
        self.group = group
        if any(force.getName() == self.switch for force in self._system.getForces()):
            return
        for jump in self._shift.jumps:
            force = _force(jump, self.switch, _MOST_FACTORS)
            force.setName(self.switch)
            force.setForceGroup(group)
            self._system.addForce(force)

    def follow(self, context: openmm.Context, read_forces: bool) -> None:
        """Warn once if the jumps have changed. A table cannot change its size in a Context, so that is all."""
        if self._stale:
            return
        updated = self._shift.update(dict(context.getParameters()), read_forces)
        if updated and self._describe_jumps() != self._descriptions:
            self._stale = True
            warn(
                "The nonbonded forces have changed since GHMCIntegrator was created. Its Metropolis test uses the new "
                "energy, but still removes the old jumps at the cutoff. Create it anew, or use GHMCSimulation."
            )


def _force(jump: Jump, switch: str, most_factors: int) -> openmm.CustomNonbondedForce:
    """Return a force whose energy is the switch times the jump of each pair that is within the cutoff.

    A table of jumps that is a sum of at most `most_factors` products, one for each eigenvalue, is written as that
    sum: the CPU platform takes a third of the time for it.
    """
    pairs = jump.pairs
    force = openmm.CustomNonbondedForce("")
    eigenvalues, eigenvectors = np.linalg.eigh(pairs.table)
    kept = np.flatnonzero(np.abs(eigenvalues) >= _NEGLIGIBLE * np.abs(eigenvalues).max())
    if len(kept) <= most_factors:
        energy = " + ".join(f"({float(eigenvalues[k])!r})*factor{k}_1*factor{k}_2" for k in kept)
        parameters = {f"factor{k}_": eigenvectors[pairs.types, k] for k in kept}
    else:
        energy = "jump(type1, type2)"
        parameters = {"type": pairs.types}
        force.addTabulatedFunction("jump", openmm.Discrete2DFunction(*pairs.table.shape, pairs.table.ravel().tolist()))
    force.setEnergyFunction(f"{switch}*({energy} + {float(pairs.coulomb)!r}*charge1*charge2)")
    force.addGlobalParameter(switch, 0.0)
    for name in (*parameters, "charge"):
        force.addPerParticleParameter(name)
    for particle in np.column_stack([*parameters.values(), pairs.charges]).tolist():
        force.addParticle(particle)
    for pair in pairs.excluded.tolist():
        force.addExclusion(*pair)
    force.setNonbondedMethod(force.CutoffPeriodic if jump.periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(pairs.cutoff)
    return force
