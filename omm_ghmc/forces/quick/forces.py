"""Forces that are nearly OpenMM's and many times cheaper on a CPU core.

They only ever drive proposals, which are tested against OpenMM's energy. So an error here costs rejections, and
changes no result.
"""

import numpy as np

from omm_ghmc.forces.kernels.direct import BUFFER, DirectForces
from omm_ghmc.forces.kernels.mesh import Ewald, MeshForces
from omm_ghmc.forces.kernels.sites import Sites
from omm_ghmc.support.units import Array

from .others import OtherForces
from .reading import Parts


class QuickForces:
    """The forces on all atoms. `ewald` is the mesh, if the parts have one.

    If they must be `repeatable` to the last digit, no list of neighbours is kept between calls.
    """

    def __init__(self, parts: Parts, ewald: Ewald | None, repeatable: bool = False) -> None:
        everything = np.ones(len(parts.masses), bool)
        self.others = OtherForces(parts.others, parts.masses, everything)
        self._direct = [DirectForces(potential, 0.0 if repeatable else BUFFER) for potential in parts.potentials]
        self._terms = [acting for terms in parts.terms if len((acting := terms.acting_on(everything)).atoms)]
        self._mesh = MeshForces(parts.charges, ewald) if ewald else None
        self._charged = np.flatnonzero(parts.charges).astype(np.uint32)
        self._sites = Sites(parts.sites) if parts.sites else None

    def evaluate(self, positions: Array, box: Array, out: Array) -> None:
        """Write the forces to `out`. The virtual sites among the `positions` are put in place."""
        out.fill(0)
        if self._sites:
            self._sites.place(positions, box)
        for direct in self._direct:
            direct.add(positions, box, out)
        for terms in self._terms:
            terms.add(positions, box, out)
        if self.others:
            self.others.add(positions, box, out)
        if self._mesh:
            self._mesh.solve(positions, box, self._charged)
            self._mesh.add(self._charged, out)
        if self._sites:
            self._sites.hand_on(positions, out)
