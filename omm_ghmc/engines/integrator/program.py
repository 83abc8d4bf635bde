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
- A checkpoint holds the variables by position, so none may ever be added or reordered. Each is declared where it is
  first assigned, so the statements must keep their order too.

OpenMM's expressions have no logic. A flag is 0 or 1, a product is "and", 1 - flag is "not", delta(a) is a == 0,
step(a) is a >= 0, and select(a, b, c) is b if a is not 0 and otherwise c.
"""

from collections.abc import Sequence

import openmm

from omm_ghmc.engines.driver.settling import SLIGHTLY_OFF
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.state import Outcome

from .helpers import Helpers
from .writer import ProgramWriter

# The variable that counts each outcome which the program can have.
COUNTERS = {outcome: f"count_{outcome.name.lower()}" for outcome in Outcome if outcome <= Outcome.METROPOLIS}
SHIFTED_MARK = 2**23  # added to the variable `mark` when the Metropolis test uses the shifted energy
_DEFAULT_TOLERANCES = {  # in double precision, and below it
    "newton_tolerance": (1e-8, 1e-5),  # nm
    "reverse_tolerance": (1e-6, 1e-4),  # nm
    "bond_tolerance": (1e-6, 1e-3),  # relative
}


def _finite(expression: str) -> str:
    """Return a flag for whether the expression is neither infinite nor NaN."""
    return f"step(1e30 - abs({expression}))"


def _chosen_tolerances(settings: ChainSettings) -> dict[str, float]:
    """Return the tolerances that the user's keywords fix. The others follow the platform's precision."""
    tolerances = {}
    if "newton_tolerance" in settings.given:
        tolerances["newton_tolerance"] = settings.newton_tolerance
        tolerances["reverse_tolerance"] = max(100 * settings.newton_tolerance, 1e-7)
    if "reverse_tolerance" in settings.given:
        tolerances["reverse_tolerance"] = settings.reverse_tolerance
    return tolerances


class Program(ProgramWriter):
    """Writes the GHMC program into an integrator. `periods` has the period, or None, of each held coordinate.

    q, u and a are the position, velocity and force at the base of the present step. For coordinate k, g_k is its
    gradient there, and w_k is M⁻¹ g_k projected onto the bonds' tangent space. `pending` counts the time steps that
    have accrued, and `length` those of the next proposal. An `outcome` of 0 means that nothing has failed.

    With `host_draws`, the caller gives each proposal its random numbers, in the variables `noise` and `chance`.
    """

    def __init__(
        self,
        integrator: openmm.CustomIntegrator,
        settings: ChainSettings,
        helpers: Helpers,
        periods: Sequence[float | None],
        host_draws: bool,
    ) -> None:
        super().__init__(integrator, [helper.switch for helper in helpers])
        self._settings = settings
        self._helpers = helpers
        self._periods = periods
        self._held = range(len(periods))
        self._gaussian = "noise" if host_draws else "gaussian"
        self._uniform = "chance" if host_draws else "uniform"
        if host_draws:
            integrator.addPerDofVariable("noise", 0)
            self.declare("chance")

    def write(self) -> None:
        """Write the whole program.

        A proposal is a loop over stages. Stage 0 projects the start, odd stages step forwards, and even ones step
        back for the reverse check.
        """
        shortest, longest = self._settings.length_range
        self.declare("length", (shortest + longest) // 2)
        for name in ("stage", "outcome", *COUNTERS.values()):
            self.declare(name)
        self.let("pending", "pending + 1")
        with self.when("pending >= length"):
            self._switch_helpers_on()
            self._refresh_momenta()
            self._begin_proposal()
            with self.as_long_as("running > 0"):
                self._project()
                self._judge_projection()
                with self.when("arrived > 0"):
                    self._arrive()
                self.let("stage", "stage + 1")
                self.let("running", "delta(outcome) * (1 - off_target) * step(2*length - stage)")
            self._accept_or_reject()
            self._switch_helpers_off()
            self.let("pending", "pending - length")
            self.let("length", f"min({longest}, {shortest} + floor(uniform * {longest - shortest + 1}))")
        self.sum("kinetic", "m*v*v/2")

    def _switch_helpers_on(self) -> None:
        """Find the platform's precision, set the tolerances for it, and switch on the coordinates and bond check."""
        probe = self._helpers.probe
        self.let(probe.switch, "1 + 2^-30")  # single precision rounds this to 1
        self.let("double", f"step(energy{probe.group} - 1 - 2^-31)")
        self.let(probe.switch, 0)
        chosen = _chosen_tolerances(self._settings)
        for name, (fine, coarse) in _DEFAULT_TOLERANCES.items():
            self.let(name, chosen.get(name, f"select(double, {fine}, {coarse})"))
        self.let(self._helpers.bonds.switch, "bond_tolerance")
        for helper in self._helpers.coordinates:
            self.let(helper.switch, 1)

    def _switch_helpers_off(self) -> None:
        for helper in [*self._helpers.coordinates, self._helpers.bonds]:
            self.let(helper.switch, 0)

    def _refresh_momenta(self) -> None:
        """Set u = α v + √((1 - α²) kT/m) times a Gaussian. Velocities that are all zero are drawn afresh.

        The midpoint rule's two half steps, after one proposal and before the next, are done together here, because
        velocities cannot be projected after the final restore.
        """
        damping = f"{self._settings.friction!r}*length*dt"
        alpha_of_scheme = {
            "ghmc": f"((4 - {damping}) / (4 + {damping}))^2",
            "lie-trotter": f"exp(-{damping})",
            "hmc": "0",
        }
        self.sum("kinetic", "m*v*v/2")
        self.let("alpha", f"select(kinetic, {alpha_of_scheme[self._settings.scheme]}, 0)")
        self.each("u", f"alpha*v + sqrt((1 - alpha^2) * {self._settings.kt!r} / m) * {self._gaussian}")

    def _begin_proposal(self) -> None:
        """Remember the start, and read any unset target off it."""
        self.each("v_start", "-v")  # a rejection negates it, so a start that cannot be projected keeps its v
        self.each("q_start", "x")
        self.each("q", "x")
        self.each("previous", "x")
        self.each("a", "0")
        self._read_coordinates()
        for k in self._held:
            self.let(f"target{k}", f"select(unset{k}, value{k}, target{k})")
            self.let(f"unset{k}", 0)
        self._find_normals()
        self.let("stage", 0)
        self.let("outcome", 0)
        self.let("off_target", 0)
        self.let("running", 1)

    def _project(self) -> None:
        """Take this stage's step of h = 0, dt or -dt from q, and project it: x = CP(trial + Σ θ_k w_k).

        OpenMM's solver meets the bonds, and Newton's method finds the θ at which the coordinates are met too.
        """
        self.let("forwards", "stage - 2*floor(stage/2)")
        self.let("h", "select(stage, (2*forwards - 1)*dt, 0)")
        self.each("trial", "q + h*(u + h/2*a/m)")
        self.let("iteration", 0)
        self.let("converged", 0)
        for k in self._held:
            self.let(f"theta{k}", 0)
        self.let("searching", 1)
        with self.as_long_as("searching > 0"):
            for position in ("q", f"trial + {self._along_normals('theta')}"):
                self.each("x", position)
                self.integrator.addConstrainPositions()
            self.sum("lost", "1 - step(1000 - abs(x - q))")  # counts the components that are NaN or absurd
            self.let("searching", 0)
            with self.when("lost = 0"):
                self._newton_iteration()

    def _newton_iteration(self) -> None:
        """Correct θ from the coordinates at x, and set `converged` and `searching`."""
        self._read_coordinates()
        for k, period in enumerate(self._periods):
            wrapped = f"gap - {period!r}*floor(gap/{period!r} + 0.5)" if period else "gap"
            self.let(f"residual{k}", f"{wrapped}; gap = value{k} - target{k}")
        self._multiply_gradients_by_normals("jacobian")
        self._solve("jacobian", "residual", "change")
        # The last correction is not applied. Below double precision that shows in an angle, so the first iterations
        # must come closer than the tolerance, which is what rounding may leave.
        limit = "newton_tolerance * select((1 - double) * step(2.5 - iteration), 0.1, 1)"
        size = f"abs{self._along_normals('change')}"
        # This counts the components that are still off. Its second term makes NaN give NaN.
        self.sum("move", f"step(size - limit) + 1e-30*size; size = {size}; limit = {limit}")
        for k in self._held:
            self.let(f"theta{k}", f"theta{k} - change{k}")
        self.let("iteration", "iteration + 1")
        self.let("close", "step(0.5 - move)")
        with self.when("close > 0"):
            self.let("converged", f"delta(energy{self._helpers.bonds.group})")
        iterations_left = f"step({self._settings.max_newton_iterations - 0.5} - iteration)"
        self.let("searching", f"(1 - close) * {_finite('move')} * {iterations_left}")

    def _judge_projection(self) -> None:
        """Set `outcome` if the projection or the reverse check failed, and `arrived` if x is to be the next base.

        `off_target` marks a start that cannot be projected, or is so far off that it needs steering.
        """
        self.sum("astray", "1 - step(reverse_tolerance - abs(x - previous))")
        self.sum("far", f"1 - step({SLIGHTLY_OFF} - abs{self._along_normals('theta')})")
        self.let("off_target", "delta(stage) * (1 - converged*delta(far))")
        failure = f"select(forwards, {Outcome.NEWTON_FORWARD:d}, {Outcome.NEWTON_REVERSE:d})"
        mismatch = f"(1 - forwards) * select(astray, {Outcome.NON_REVERSIBLE:d}, 0)"
        self.let("outcome", f"select(stage, select(converged, {mismatch}, {failure}), 0)")
        self.let("arrived", "converged * (forwards + delta(stage)) * (1 - off_target)")

    def _arrive(self) -> None:
        """Make x the base of the next step: the second half kick, and the projection of the velocities."""
        self._find_normals()
        self.each("a", "f")
        self._read_potential()
        self.each("v", "select(stage, (x - q)/dt + dt/2*a/m, u)")
        self.integrator.addConstrainVelocities()
        for k in self._held:
            self.sum(f"rate{k}", f"g{k}*v")
        self._solve("gram", "rate", "change")
        self.each("u", f"v - {self._along_normals('change')}")
        self.each("previous", "q")
        self.each("q", "x")
        self.sum("kinetic", "m*u*u/2")
        self.sum("force_size", "abs(a)")
        self.let("outcome", f"select({_finite('force_size + kinetic')}, 0, {Outcome.METROPOLIS:d})")
        self.let("initial", "select(stage, initial, potential + kinetic)")
        self.each("v_start", "select(stage, v_start, u)")
        # A start that was already on the manifold comes back bit for bit after a rejection.
        self.each("q_start", "select(delta(stage)*astray, x, q_start)")

    def _read_potential(self) -> None:
        """Set `potential`. At a proposal's start and end, the jumps at the cutoff are taken out if `mark` says so."""
        self.let("potential", "energy")
        shifts = self._helpers.shifts
        if shifts:
            with self.when("stage * (2*length - 1 - stage) = 0"):
                self.let(shifts.switch, f"step(mark - {SHIFTED_MARK + 0.5})")
                self.let("potential", f"potential - energy{shifts.group}")
                self.let(shifts.switch, 0)

    def _accept_or_reject(self) -> None:
        """Run the Metropolis test, and count the outcome. A rejection restores the start, with the momenta reversed."""
        self.let("excess", f"(potential + kinetic - initial) / {self._settings.kt!r}")
        self.let("passed", f"{_finite('excess')} * step(exp(-max(excess, 0)) - {self._uniform})")
        self.let("outcome", f"select(outcome, outcome, select(passed, 0, {Outcome.METROPOLIS:d}))")
        self.let("accept", "delta(outcome) * (1 - off_target)")
        self.each("x", "select(accept, q, q_start)")
        self.each("v", "select(accept, u, -v_start)")
        for outcome, counter in COUNTERS.items():
            self.let(counter, f"{counter} + (1 - off_target) * delta(outcome - {outcome:d})")

    def _read_coordinates(self) -> None:
        """Set each coordinate's value and gradient g_k at x, from the energy and force of its helper."""
        for k, helper in enumerate(self._helpers.coordinates):
            self.each(f"g{k}", f"-f{helper.group}")
            self.let(f"value{k}", f"energy{helper.group}")

    def _find_normals(self) -> None:
        """Set each w_k and the Gram matrix. This overwrites v, the only variable that OpenMM can project."""
        for k in self._held:
            self.each("v", f"g{k} / m")
            self.integrator.addConstrainVelocities()
            self.each(f"w{k}", "v")
        self._multiply_gradients_by_normals("gram")

    def _multiply_gradients_by_normals(self, matrix: str) -> None:
        """Set each element of the matrix to g_row · w_column."""
        for row in self._held:
            for column in self._held:
                self.sum(f"{matrix}{row}{column}", f"g{row}*w{column}")

    def _along_normals(self, factor: str) -> str:
        """Return the expression Σ_k factor_k w_k, in brackets."""
        terms = [f"{factor}{k}*w{k}" for k in self._held]
        return f"({' + '.join(terms)})" if terms else "(0)"

    def _solve(self, matrix: str, right: str, result: str) -> None:
        """Solve matrix · result = right by Cramer's rule. Each argument is the stem of its variables' names."""
        if len(self._held) == 1:
            self.let(f"{result}0", f"{right}0 / {matrix}00")
        elif len(self._held) == 2:
            determinant = f"({matrix}00*{matrix}11 - {matrix}01*{matrix}10)"
            self.let(f"{result}0", f"({matrix}11*{right}0 - {matrix}01*{right}1) / {determinant}")
            self.let(f"{result}1", f"({matrix}00*{right}1 - {matrix}10*{right}0) / {determinant}")
