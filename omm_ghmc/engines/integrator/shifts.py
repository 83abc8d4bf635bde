"""The jumps at the cutoff as helper forces, so that the program can take them out of the energy."""

import hashlib

import numpy as np
import openmm

from omm_ghmc.forces.cutoffs import Jump, Shift
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.errors import warn

_MOST_FACTORS, _NEGLIGIBLE = 6, 1e-7  # the second is relative, and single precision's


class Shifts:
    """False where there is no jump, and then it only watches for one to appear.

    All its forces share one name, one switch and one force group.
    """

    def __init__(self, system: openmm.System) -> None:
        self._system, self._shift, self.group = system, Shift(system), 0
        self._shift.update({})
        self._stale = False
        self._texts = self._described()
        self.switch = f"{PREFIX}{hashlib.sha256(repr(self._texts).encode()).hexdigest()[:12]}"

    def __bool__(self) -> bool:
        return bool(self._texts)

    def _described(self) -> list[str]:
        """By their tables, whose rounding, unlike that of the factors, is the same on every machine."""
        return [openmm.XmlSerializer.serialize(_force(jump, "switch", 0)) for jump in self._shift.jumps]

    def install(self, group: int) -> None:
        self.group = group
        if all(force.getName() != self.switch for force in self._system.getForces()):
            for force in (_force(jump, self.switch, _MOST_FACTORS) for jump in self._shift.jumps):
                force.setName(self.switch)
                force.setForceGroup(group)
                self._system.addForce(force)

    def follow(self, context: openmm.Context, read_forces: bool) -> None:
        """Warn once if the jumps have changed. A table cannot change its size in a Context, so that is all."""
        if self._stale:
            return
        changed = self._shift.update(dict(context.getParameters()), read_forces)
        self._stale = changed and self._described() != self._texts
        if self._stale:
            warn(
                "The nonbonded forces have changed since GHMCIntegrator was created. Its Metropolis test uses the new "
                "energy, but still removes the old jumps at the cutoff. Create it anew, or use GHMCSimulation."
            )


def _force(jump: Jump, switch: str, most_factors: int) -> openmm.CustomNonbondedForce:
    """A table that is a short sum of products is written as one: the CPU platform takes a third of the time for it."""
    pairs, force = jump.pairs, openmm.CustomNonbondedForce("")
    weights, factors = np.linalg.eigh(pairs.table)
    kept = np.flatnonzero(np.abs(weights) >= _NEGLIGIBLE * np.abs(weights).max())
    if len(kept) <= most_factors:
        energy = " + ".join(f"({float(weights[k])!r})*factor{k}_1*factor{k}_2" for k in kept)
        columns = {f"factor{k}_": factors[pairs.types, k] for k in kept}
    else:
        energy, columns = "jump(type1, type2)", {"type": pairs.types}
        force.addTabulatedFunction("jump", openmm.Discrete2DFunction(*pairs.table.shape, pairs.table.ravel().tolist()))
    force.setEnergyFunction(f"{switch}*({energy} + {float(pairs.coulomb)!r}*charge1*charge2)")
    force.addGlobalParameter(switch, 0.0)
    for name in (*columns, "charge"):
        force.addPerParticleParameter(name)
    for particle in np.column_stack([*columns.values(), pairs.charges]).tolist():
        force.addParticle(particle)
    for pair in pairs.excluded.tolist():
        force.addExclusion(*pair)
    force.setNonbondedMethod(force.CutoffPeriodic if jump.periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(pairs.cutoff)
    return force
