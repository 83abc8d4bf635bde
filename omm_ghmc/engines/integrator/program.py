"""The GHMC algorithm as a CustomIntegrator program. A whole proposal runs inside one of its steps.

The program obeys these rules of OpenMM, where CP is addConstrainPositions:
- CP and addConstrainVelocities use the geometry that the previous CP left. So to project along the normals at q:
  write q, CP, write the trial point, CP.
- On GPUs a write to x before the last CP takes effect only at a CP. So each is paired with one, and the final
  restore stands after the last.
- The solvers fail silently, SETTLE with NaN. So nothing evaluates a force until x has been seen to be finite, and
  state is restored with select, never by multiplying with a flag.
- GPUs re-wrap molecules between steps, so no position is kept from one step to the next.
- Set-up time is exponential in the number of blocks, so one loop serves all the projections.
- A checkpoint holds the variables by position, so none may ever be added or reordered.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import openmm

from omm_ghmc.engines.driver.driver import SLIGHTLY_OFF
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.state import Outcome

from .helpers import Helpers

COUNTED = [outcome for outcome in Outcome if outcome <= Outcome.METROPOLIS]
SHIFTED_MARK = 2**23  # added to the variable `mark` when the Metropolis test uses the shifted energy
# Newton's tolerance and the reverse check's in nm, and a bond's relative error: in double precision, and below it.
_TOLERANCES = {"newton_tolerance": (1e-8, 1e-5), "reverse_tolerance": (1e-6, 1e-4), "bond_tolerance": (1e-6, 1e-3)}


def _finite(name: str) -> str:
    return f"step(1e30 - abs({name}))"


class Program:
    """Writes the program into an integrator. `tolerances` are the user's own; the others follow the precision.

    q, u and a are the position, velocity and force at the base of the present step. For coordinate k, g_k is its
    gradient there, and w_k is M⁻¹ g_k projected onto the bonds' tangent space.
    """

    def __init__(
        self,
        integrator: openmm.CustomIntegrator,
        settings: ChainSettings,
        helpers: Helpers,
        periods: list[float | None],
        tolerances: dict[str, float],
    ) -> None:
        self.integrator, self.settings, self.helpers = integrator, settings, helpers
        self.periods, self.tolerances, self.ks = periods, tolerances, range(len(periods))
        self._declared = {"x", "v", *(helper.switch for helper in helpers)}

    def declare(self, name: str, value: float = 0.0) -> None:
        if name not in self._declared:
            self._declared.add(name)
            self.integrator.addGlobalVariable(name, value)

    def let(self, name: str, expression: object) -> None:
        self.declare(name)
        self.integrator.addComputeGlobal(name, str(expression))

    def sum(self, name: str, expression: str) -> None:
        self.declare(name)
        self.integrator.addComputeSum(name, expression)

    def each(self, name: str, expression: str) -> None:
        if name not in self._declared:
            self._declared.add(name)
            self.integrator.addPerDofVariable(name, 0)
        self.integrator.addComputePerDof(name, expression)

    @contextmanager
    def block(self, condition: str, repeat: bool = False) -> Iterator[None]:
        (self.integrator.beginWhileBlock if repeat else self.integrator.beginIfBlock)(condition)
        yield
        self.integrator.endBlock()

    def along(self, prefix: str) -> str:
        """Σ_k prefix_k w_k"""
        return "(" + (" + ".join(f"{prefix}{k}*w{k}" for k in self.ks) or "0") + ")"

    def solve(self, matrix: str, right: str, result: str) -> None:
        if len(self.ks) == 1:
            self.let(f"{result}0", f"{right}0 / {matrix}00")
        elif self.ks:
            determinant = f"({matrix}00*{matrix}11 - {matrix}01*{matrix}10)"
            self.let(f"{result}0", f"({matrix}11*{right}0 - {matrix}01*{right}1) / {determinant}")
            self.let(f"{result}1", f"({matrix}00*{right}1 - {matrix}10*{right}0) / {determinant}")

    def products(self, matrix: str, gradient: str) -> None:
        for k in self.ks:
            for other in self.ks:
                self.sum(f"{matrix}{k}{other}", f"{gradient}{k}*w{other}")

    def normals(self) -> None:
        for k in self.ks:
            self.each("v", f"g{k} / m")
            self.integrator.addConstrainVelocities()
            self.each(f"w{k}", "v")
        self.products("gram", "g")

    def read_coordinates(self) -> None:
        for k, helper in enumerate(self.helpers.coordinates):
            self.each(f"g{k}", f"-f{helper.group}")
            self.let(f"value{k}", f"energy{helper.group}")

    def write(self) -> None:
        shortest, longest = self.settings.length_range
        self.declare("length", (shortest + longest) // 2)
        for name in ("stage", "outcome", *(f"count_{outcome.name.lower()}" for outcome in COUNTED)):
            self.declare(name)
        self.let("pending", "pending + 1")
        with self.block("pending >= length"):
            self.begin()
            with self.block("running > 0", repeat=True):
                self.project()
                self.judge_projection()
                with self.block("arrived > 0"):
                    self.arrive()
                self.let("stage", "stage + 1")
                self.let("running", "delta(outcome) * (1 - off_target) * step(2*length - stage)")
            self.finish()
            self.let("pending", "pending - length")
            self.let("length", f"min({longest}, {shortest} + floor(uniform * {longest - shortest + 1}))")
        self.sum("kinetic", "m*v*v/2")

    def begin(self) -> None:
        """Switch the helpers on, and refresh the momenta.

        The midpoint rule's two half steps, after one proposal and before the next, are done together here, because
        velocities cannot be projected after the final restore.
        """
        probe, settings = self.helpers.probe, self.settings
        self.let(probe.switch, "1 + 2^-30")
        self.let("double", f"step(energy{probe.group} - 1 - 2^-31)")
        self.let(probe.switch, 0)
        for name, (fine, coarse) in _TOLERANCES.items():
            self.let(name, self.tolerances.get(name, f"select(double, {fine}, {coarse})"))
        self.let(self.helpers.bonds.switch, "bond_tolerance")
        for helper in self.helpers.coordinates:
            self.let(helper.switch, 1)

        rate = f"{settings.friction!r}*length*dt"
        alpha = {"ghmc": f"((4 - {rate}) / (4 + {rate}))^2", "lie-trotter": f"exp(-{rate})", "hmc": "0"}[
            settings.scheme
        ]
        self.sum("kinetic", "m*v*v/2")
        self.let("alpha", f"select(kinetic, {alpha}, 0)")
        self.each("u", f"alpha*v + sqrt((1 - alpha^2) * {settings.kt!r} / m) * gaussian")
        for name, expression in (("v_start", "-v"), ("q_start", "x"), ("q", "x"), ("previous", "x"), ("a", "0")):
            self.each(name, expression)
        self.read_coordinates()
        for k in self.ks:
            self.let(f"target{k}", f"select(unset{k}, value{k}, target{k})")
            self.let(f"unset{k}", 0)
        self.normals()
        for name, value in (("stage", 0), ("outcome", 0), ("off_target", 0), ("running", 1)):
            self.let(name, value)

    def project(self) -> None:
        """Stage 0 projects the start, odd stages step forwards, and even ones step back to check.

        OpenMM's solver meets the bonds, and Newton's method finds the θ at which the coordinates are met too.
        """
        self.let("forwards", "stage - 2*floor(stage/2)")
        self.let("h", "select(stage, (2*forwards - 1)*dt, 0)")
        self.each("trial", "q + h*(u + h/2*a/m)")
        for name in ("iteration", "converged", *(f"theta{k}" for k in self.ks)):
            self.let(name, 0)
        self.let("searching", 1)
        # The last correction is not applied. Below double precision that shows in an angle, so the first iterations
        # must come closer than the tolerance, which is what rounding may leave.
        limit = "newton_tolerance * select((1 - double) * step(2.5 - iteration), 0.1, 1)"
        with self.block("searching > 0", repeat=True):
            for position in ("q", f"trial + {self.along('theta')}"):
                self.each("x", position)
                self.integrator.addConstrainPositions()
            self.sum("lost", "1 - step(1000 - abs(x - q))")
            self.let("searching", 0)
            with self.block("lost = 0"):
                self.read_coordinates()
                for k, period in enumerate(self.periods):
                    wrapped = f"gap - {period!r}*floor(gap/{period!r} + 0.5)" if period else "gap"
                    self.let(f"residual{k}", f"{wrapped}; gap = value{k} - target{k}")
                self.products("jacobian", "g")
                self.solve("jacobian", "residual", "change")
                # Counts the components that are still off. NaN gives NaN.
                size = f"abs{self.along('change')}"
                self.sum("move", f"step(size - limit) + 1e-30*size; size = {size}; limit = {limit}")
                for k in self.ks:
                    self.let(f"theta{k}", f"theta{k} - change{k}")
                self.let("iteration", "iteration + 1")
                self.let("close", "step(0.5 - move)")
                with self.block("close > 0"):
                    self.let("converged", f"delta(energy{self.helpers.bonds.group})")
                more = f"step({self.settings.max_newton_iterations - 0.5} - iteration)"
                self.let("searching", f"(1 - close) * {_finite('move')} * {more}")

    def judge_projection(self) -> None:
        self.sum("astray", "1 - step(reverse_tolerance - abs(x - previous))")
        self.sum("far", f"1 - step({SLIGHTLY_OFF} - abs{self.along('theta')})")
        self.let("off_target", "delta(stage) * (1 - converged*delta(far))")
        failure = f"select(forwards, {Outcome.NEWTON_FORWARD:d}, {Outcome.NEWTON_REVERSE:d})"
        mismatch = f"(1 - forwards) * select(astray, {Outcome.NON_REVERSIBLE:d}, 0)"
        self.let("outcome", f"select(stage, select(converged, {mismatch}, {failure}), 0)")
        self.let("arrived", "converged * (forwards + delta(stage)) * (1 - off_target)")

    def arrive(self) -> None:
        """Make x the base of the next step: the second half kick, and the projection of the velocities."""
        self.normals()
        self.each("a", "f")
        self.let("potential", "energy")
        if shifts := self.helpers.shifts:
            with self.block("stage * (2*length - 1 - stage) = 0"):  # the start and the end
                self.let(shifts.switch, f"step(mark - {SHIFTED_MARK + 0.5})")
                self.let("potential", f"potential - energy{shifts.group}")
                self.let(shifts.switch, 0)
        self.each("v", "select(stage, (x - q)/dt + dt/2*a/m, u)")
        self.integrator.addConstrainVelocities()
        for k in self.ks:
            self.sum(f"rate{k}", f"g{k}*v")
        self.solve("gram", "rate", "change")
        self.each("u", f"v - {self.along('change')}")
        self.each("previous", "q")
        self.each("q", "x")
        self.sum("kinetic", "m*u*u/2")
        self.sum("force_size", "abs(a)")
        self.let("outcome", f"select({_finite('force_size + kinetic')}, 0, {Outcome.METROPOLIS:d})")
        self.let("initial", "select(stage, initial, potential + kinetic)")
        self.each("v_start", "select(stage, v_start, u)")
        # A start that was already on the manifold comes back bit for bit after a rejection.
        self.each("q_start", "select(delta(stage)*astray, x, q_start)")

    def finish(self) -> None:
        """The Metropolis test. A rejection restores the start, with the momenta reversed."""
        self.let("excess", f"(potential + kinetic - initial) / {self.settings.kt!r}")
        self.let("passed", f"{_finite('excess')} * step(exp(-max(excess, 0)) - uniform)")
        self.let("outcome", f"select(outcome, outcome, select(passed, 0, {Outcome.METROPOLIS:d}))")
        self.let("accept", "delta(outcome) * (1 - off_target)")
        self.each("x", "select(accept, q, q_start)")
        self.each("v", "select(accept, u, -v_start)")
        for outcome in COUNTED:
            name = f"count_{outcome.name.lower()}"
            self.let(name, f"{name} + (1 - off_target) * delta(outcome - {outcome:d})")
        for helper in [*self.helpers.coordinates, self.helpers.bonds]:
            self.let(helper.switch, 0)
