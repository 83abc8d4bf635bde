"""Random molecules in random triclinic boxes, under each form of force that our kernels cover."""

import numpy as np
import openmm
from models import particles

from omm_ghmc.model.readers.force_switch import switch_forces

CUTOFF, SWITCH, SIZE = 0.6, 0.48, 5


def random_box(rng, side):
    """Reduced, and up to the greatest tilt that OpenMM allows."""
    a, b, c = side * rng.uniform(1, 1.15, 3)
    tilts = rng.uniform(-0.5, 0.5, 3)
    return np.array([[a, 0, 0], [tilts[0] * a, b, 0], [tilts[1] * a, tilts[2] * b, c]])


def random_chains(rng, box, count):
    """Chains that overlap nowhere, each written in another periodic image."""
    images = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ box
    placed = np.zeros((0, 3))
    while len(placed) < SIZE * count:
        steps = rng.normal(size=(SIZE, 3))
        steps *= 0.14 / np.linalg.norm(steps, axis=1, keepdims=True)
        chain = rng.random(3) @ box + np.cumsum(steps, axis=0)
        own = np.linalg.norm(chain[:, None] - chain, axis=2)
        bent = np.abs((steps[1:] * steps[:-1]).sum(axis=1)).max() < 0.8 * 0.14**2
        apart = np.linalg.norm((placed[:, None] + images)[:, :, None] - chain, axis=3).min(initial=1) > 0.22
        if bent and apart and own[np.triu_indices(SIZE, 3)].min() > 0.22:
            placed = np.vstack([placed, chain])
    return placed + np.repeat(rng.integers(-2, 3, (count, 3)) @ box, SIZE, axis=0)


class RandomBox:
    """A System with a NonbondedForce, to which a form then adds. One type in three has no Lennard-Jones terms.

    In a tilted box of under three cutoffs, the Reference platform misses some pairs. So the box is wider than that.
    """

    def __init__(self, seed, side=1.9, count=30, types=24):
        self.rng = rng = np.random.default_rng(seed)
        self.box = random_box(rng, side)
        self.positions = random_chains(rng, self.box, count)
        self.firsts = range(0, SIZE * count, SIZE)
        self.sites_by_chain = {}
        self.system = particles(*[12] * (SIZE * count))
        self.system.setDefaultPeriodicBoxVectors(*self.box)
        self.types = rng.integers(types, size=SIZE * count)
        self.sigmas = rng.uniform(0.18, 0.24, types)
        self.epsilons = rng.uniform(0.5, 3, types) * (np.arange(types) % 3 > 0)
        self.nonbonded = openmm.NonbondedForce()
        self.nonbonded.setNonbondedMethod(self.nonbonded.PME)
        self.nonbonded.setCutoffDistance(CUTOFF)
        for kind in self.types:
            self.nonbonded.addParticle(rng.uniform(-0.4, 0.4), self.sigmas[kind], self.epsilons[kind])
        self.nonbonded.createExceptionsFromBonds(self.runs(2), 0.8, 0.5)
        self.system.addForce(self.nonbonded)

    def runs(self, length):
        return [list(range(a, a + length)) for first in self.firsts for a in range(first, first + SIZE + 1 - length)]

    def custom(self, energy, columns, tables=(), switched=False, alone=True):
        force = openmm.CustomNonbondedForce(energy)
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(CUTOFF)
        force.setSwitchingDistance(SWITCH)
        force.setUseSwitchingFunction(switched)
        for name in columns:
            force.addPerParticleParameter(name)
        for i, kind in enumerate(self.types):
            force.addParticle([column[kind] for column in columns.values()])
            if alone:
                self.nonbonded.setParticleParameters(i, self.nonbonded.getParticleParameters(i)[0], 1, 0)
        for name, table in dict(tables).items():
            force.addTabulatedFunction(name, openmm.Discrete2DFunction(*table.shape, table.ravel()))
        for k in range(self.nonbonded.getNumExceptions()):
            force.addExclusion(*self.nonbonded.getExceptionParameters(k)[:2])
        self.system.addForce(force)
        return force

    def table(self, power):
        """Coefficients that follow no mixing rule."""
        values = self.rng.uniform(1, 5, (len(self.sigmas),) * 2) * 0.21**power
        return values + values.T

    def add_site(self, site, parent):
        index = self.system.addParticle(0)
        self.system.setVirtualSite(index, site)
        self.nonbonded.addParticle(self.rng.uniform(-0.3, 0.3), 0.1, 0.2)
        first = parent - parent % SIZE
        of_chain = self.sites_by_chain.setdefault(first, [])
        for other in [*range(first, first + SIZE), *of_chain]:
            self.nonbonded.addException(index, other, 0, 1, 0)
        of_chain.append(index)
        self.positions = np.vstack([self.positions, self.positions[parent]])
        return index


def reaction_field(made):
    made.nonbonded.setNonbondedMethod(made.nonbonded.CutoffPeriodic)


def switched(made):
    made.nonbonded.setSwitchingDistance(SWITCH)
    made.nonbonded.setUseSwitchingFunction(True)


def tight(made):
    switched(made)
    made.nonbonded.setEwaldErrorTolerance(1e-5)


def nbfix(made):
    tables = {"acoef": made.table(12), "bcoef": made.table(6)}
    energy = "acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6;"
    made.custom(energy, {"type": range(len(made.sigmas))}, tables, switched=True)
    pairs = openmm.CustomBondForce("4*epsilon*((sigma/r)^12-(sigma/r)^6)")
    pairs.addPerBondParameter("sigma")
    pairs.addPerBondParameter("epsilon")
    for run in made.runs(4):
        pairs.addBond(run[0], run[3], [made.rng.choice(made.sigmas), 0.7])
    made.system.addForce(pairs)


def force_switch(made):
    switched(made)
    switch_forces(made.system)


def nbfix_with_force_switch(made):
    nbfix(made)
    force_switch(made)


def opls(made):
    columns = {"A": 2 * made.epsilons**0.5 * made.sigmas**6, "C": 2 * made.epsilons**0.5 * made.sigmas**3}
    made.custom("A1*A2/r^12-C1*C2/r^6", columns)


def gromos(made):
    reaction_field(made)
    tables = {"acoef": made.table(12) ** 0.5, "bcoef": made.table(6)}
    energy = "(a/r6)^2-b/r6; r6=r^6; a=acoef(type1, type2); b=bcoef(type1, type2)"
    made.custom(energy, {"type": range(len(made.sigmas))}, tables)


def twelve_six_four(made):
    energy = "-c/r^4; c=ccoef(type1, type2)"
    made.custom(energy, {"type": range(len(made.sigmas))}, {"ccoef": made.table(4)}, alone=False)


def twelve_six_four_with_unlike_switches(made):
    switched(made)
    twelve_six_four(made)


def twelve_six_four_switched(made):
    tables = {"a": made.table(12), "b": made.table(6), "c": made.table(4)}
    energy = "a(type1,type2)/r^12 - b(type1,type2)/r^6 - c(type1,type2)/r^4"
    made.custom(energy, {"type": range(len(made.sigmas))}, tables, switched=True)


def interaction_groups(made):
    force = made.custom("s1*s2/r^12", {"s": made.sigmas**6}, alone=False)
    force.addInteractionGroup(range(40), range(20, 100))
    force.addInteractionGroup(range(10), range(60))


def sites(made):
    """Every kind, and one that stands on another."""
    made.add_site(openmm.TwoParticleAverageSite(0, 1, 0.7, 0.3), 0)
    made.add_site(openmm.ThreeParticleAverageSite(5, 6, 7, 0.5, 0.3, 0.2), 5)
    below = made.add_site(openmm.OutOfPlaneSite(10, 11, 12, 0.2, 0.3, 1.5), 10)
    made.add_site(openmm.OutOfPlaneSite(below, 12, 13, 0.3, 0.2, -2), 10)
    weights = [0.4, 0.3, 0.2, 0.1], [-1, 0.5, 0.3, 0.2], [0.1, -1, 0.2, 0.7]
    made.add_site(openmm.LocalCoordinatesSite([15, 16, 17, 18], *weights, openmm.Vec3(0.02, -0.03, 0.04)), 15)
    if hasattr(openmm, "SymmetrySite"):
        # In the frame of a tilted box, OpenMM's force is the gradient of its energy for an inversion, but not a turn.
        quarter_turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
        for parent, frame, turn in ((20, np.eye(3), quarter_turn), (25, made.box, -np.eye(3))):
            own = made.positions[parent] @ np.linalg.inv(frame)
            rows = [openmm.Vec3(*row) for row in (*turn, own - turn @ own + 0.01)]
            made.add_site(openmm.SymmetrySite(parent, *rows, frame is made.box), parent)


def bonded(made, periodic=False):
    rng = made.rng
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    torsions, series = openmm.PeriodicTorsionForce(), openmm.RBTorsionForce()
    springs, impropers = openmm.CustomBondForce("100*(r - 0.2)^4"), openmm.CustomTorsionForce("3*(theta - 0.3)^2")
    maps, centres = openmm.CMAPTorsionForce(), openmm.CustomCentroidBondForce(2, "20*distance(g1, g2)^2")
    for atoms in made.runs(2):
        bonds.addBond(*atoms, rng.uniform(0.13, 0.15), 1e4)
    for atoms in made.runs(3):
        angles.addAngle(*atoms, rng.uniform(1.5, 2.2), 20)
    for atoms in made.runs(4):
        for periodicity in rng.integers(1, 7, 3):
            torsions.addTorsion(*atoms, periodicity, rng.uniform(0, 6), rng.uniform(-2, 2))
        series.addTorsion(*atoms, *rng.uniform(-3, 3, 6))
    maps.addMap(6, rng.uniform(0, 3, 36))
    for atoms in made.runs(5)[3::4]:
        springs.addBond(atoms[0], atoms[4])
        impropers.addTorsion(*atoms[1:])
        maps.addTorsion(0, *atoms[:4], *atoms[1:])
    centres.addBond([centres.addGroup([6, 7]), centres.addGroup([8, 9])])
    for force in (bonds, angles, torsions, series, springs, impropers, maps, centres):
        force.setUsesPeriodicBoundaryConditions(periodic)
        made.system.addForce(force)


def bonded_through_the_box(made):
    bonded(made, periodic=True)
    made.nonbonded.setExceptionsUsePeriodicBoundaryConditions(True)
    made.positions[2::SIZE] += made.box[2] - made.box[0]


def plain(made):
    """PME and Lorentz-Berthelot mixing, as in Amber's force fields."""


FORMS = [
    plain,
    reaction_field,
    switched,
    tight,
    nbfix,
    force_switch,
    nbfix_with_force_switch,
    opls,
    gromos,
    twelve_six_four,
    twelve_six_four_with_unlike_switches,
    twelve_six_four_switched,
    interaction_groups,
    sites,
    bonded,
    bonded_through_the_box,
]
