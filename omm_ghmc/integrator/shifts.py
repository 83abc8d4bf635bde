"""The jumps at the cutoff as helper forces, so that the program can take them out of the energy."""

import hashlib
import time

import openmm

from ..errors import warn
from ..model.cutoffs import Jump, Shift
from ..model.states import PREFIX

_SECONDS_BETWEEN_LOOKS = 2.0  # at the forces' own parameters, which is slow


class Shifts:
    """False where there is no jump. All its forces share one name, one switch and one force group."""

    def __init__(self, system: openmm.System) -> None:
        self._system, self._shift, self.group = system, Shift(system), 0
        self._shift.update({})
        self._parameters: dict[str, float] | None = None
        self._looked, self._stale = time.monotonic(), False
        self._texts = self._described()
        self.switch = f"{PREFIX}{hashlib.sha256(repr(self._texts).encode()).hexdigest()[:12]}"

    def __bool__(self) -> bool:
        return bool(self._texts)

    def _described(self) -> list[str]:
        return [openmm.XmlSerializer.serialize(_force(jump, "switch")) for jump in self._shift.jumps]

    def install(self, group: int) -> None:
        self.group = group
        if all(force.getName() != self.switch for force in self._system.getForces()):
            for force in (_force(jump, self.switch) for jump in self._shift.jumps):
                force.setName(self.switch)
                force.setForceGroup(group)
                self._system.addForce(force)

    def follow(self, context: openmm.Context) -> None:
        """A table cannot change its size in a Context, so a change of the jumps can only be reported."""
        parameters = {name: value for name, value in context.getParameters().items() if not name.startswith(PREFIX)}
        if self._stale or (parameters == self._parameters and time.monotonic() < self._looked + _SECONDS_BETWEEN_LOOKS):
            return
        self._stale = self._shift.update(parameters) and self._described() != self._texts
        self._parameters, self._looked = parameters, time.monotonic()
        if self._stale:
            warn(
                "Nonbonded parameters have changed since GHMCIntegrator was created. Its Metropolis test uses the new "
                "energy, but still removes the old jumps at the cutoff. Create it anew, or use GHMCSimulation."
            )


def _force(jump: Jump, switch: str) -> openmm.CustomNonbondedForce:
    pairs = jump.pairs
    force = openmm.CustomNonbondedForce(f"{switch}*(jump(type1, type2) + {float(pairs.coulomb)!r}*charge1*charge2)")
    force.addTabulatedFunction("jump", openmm.Discrete2DFunction(*pairs.table.shape, pairs.table.ravel().tolist()))
    force.addGlobalParameter(switch, 0.0)
    force.addPerParticleParameter("type")
    force.addPerParticleParameter("charge")
    for particle in zip(pairs.types.tolist(), pairs.charges.tolist(), strict=True):
        force.addParticle(particle)
    for pair in pairs.excluded.tolist():
        force.addExclusion(*pair)
    force.setNonbondedMethod(force.CutoffPeriodic if jump.periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(pairs.cutoff)
    return force
