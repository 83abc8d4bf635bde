"""Walkers on an expensive potential, or on a surrogate. No call is made twice, and few go into their preparation."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import openmm

from omm_ghmc.engines.driver.expensive.control_variates import choose_control_variates, suits_control_variates
from omm_ghmc.engines.driver.expensive.surrogates import prepare
from omm_ghmc.engines.driver.potentials import make_potential, switchable
from omm_ghmc.forces.potential import Potential
from omm_ghmc.forces.surrogates.switch import SwitchablePotential
from omm_ghmc.sampling.surrogates.refinement import ControlVariates
from omm_ghmc.sampling.surrogates.sampler import SurrogateSampler
from omm_ghmc.support.contexts.journal import Journal, JournalReader
from omm_ghmc.support.contexts.platforms import context_like
from omm_ghmc.support.contexts.transport import unpack_system
from omm_ghmc.support.units import Array

from .records import Survey, Task, Walker, WalkerOutput, Window, WorkerSetup
from .walkers import Runner

_MOST_JOURNALED_PARTICLES = 1000
_SHORTEST_SITTING = 5.0  # seconds of calls; a preparation that is taken up again first repeats its own cheap work


class SparingRunner(Runner):
    """A Runner for which the calls of the System's potential are the cost."""

    def __init__(self, setup: WorkerSetup) -> None:
        self._earlier: Sequence[Walker] = ()  # of the window whose walker is being prepared
        super().__init__(setup)

    def _make_potential(self, context: openmm.Context) -> Potential:
        setup = self.setup
        self._reader = JournalReader(context, self._model.particles.box)
        exact = make_potential(context, self._model, setup.settings, self._reader)
        cheaper = unpack_system(*setup.inputs.surrogate) if setup.inputs.surrogate else None
        return switchable(exact, self._model, setup.settings, context_like(context, cheaper))

    @property
    def _longest_piece(self) -> int:
        return self.driver.sampler.chain.length

    def next_walker(self, task: Task, earlier: Sequence[Walker]) -> Walker:
        """Raise OutOfTime, with the calls so far, if they take longer than the task may."""
        self._earlier = earlier
        with self._recording(task.journal, max(task.seconds, _SHORTEST_SITTING)):
            return self._with_forces(super().next_walker(task, earlier))

    def _recording(self, journal: Journal, seconds: float) -> AbstractContextManager[None]:
        if len(self._model.masses) > _MOST_JOURNALED_PARTICLES:
            return nullcontext()
        return self._reader.recording(journal, seconds)

    def _equilibrate(self, route: list[Array], learn: bool) -> None:
        """Prepare on the surrogate. If the window's first walker had none, take its time step and do not try again."""
        driver = self.driver
        first = self._earlier[0].snapshot.numbers if self._earlier else {}
        failure = first.get("surrogate", {}).get("failure")
        tune = self.setup.settings.timestep is None
        if tune and first and "steps" not in first.get("surrogate", {}):
            driver.sampler.chain.timestep = first["timestep"]
            tune = False
        prepare(driver, self.setup.options.equilibration_steps, tune, route, failure)

    def _sweeps(self, window: Window, index: int) -> list[list[object]]:
        sampler = self.driver.sampler
        potential = self.driver.potential
        if not (isinstance(sampler, SurrogateSampler) and isinstance(potential, SwitchablePotential) and sampler.given):
            return super()._sweeps(window, index)
        with sampler.on_whichever_potential(), potential.standing_in(sampler.given):
            sweeps = super()._sweeps(window, index)
        sampler.evaluate()
        return sweeps

    def _survey(self, window: Window, index: int) -> Survey:
        survey = super()._survey(window, index)
        options = self.setup.options
        # Where a fit has failed, the motion is too floppy for these as well.
        has_failed = "failure" in self.driver.sampler.snapshot().numbers.get("surrogate", {})
        is_wanted = options.control_variates == "auto" and suits_control_variates(self._model, self.setup.settings)
        if is_wanted and not has_failed:
            survey["control_variates"] = choose_control_variates(self.driver, options.calls_for_control_variates)
        return survey

    def _with_forces(self, walker: Walker) -> Walker:
        """Return the walker with the energy and the forces of its state, which the sampler must still hold."""
        current = self.driver.sampler.current
        if len(current.remainder) or len(current.forces) > _MOST_JOURNALED_PARTICLES:
            return walker
        return replace(walker, survey=walker.survey | {"evaluated": [current.energy, current.forces.tolist()]})

    def _evaluate_saved(self, walker: Walker, bias_is_new: bool) -> None:
        current = self.driver.sampler.current
        if bias_is_new or "evaluated" not in walker.survey:
            super()._evaluate_saved(walker, bias_is_new)
        else:
            current.energy, forces = walker.survey["evaluated"]
            current.forces[:] = np.array(forces)

    def produce(
        self, window: Window, index: int, walker: Walker, goal: int, seconds: float, output: WalkerOutput
    ) -> Walker:
        sampler = self.driver.sampler
        saved = walker.survey.get("control_variates")
        variates = ControlVariates(sampler, saved) if saved else None
        with sampler.overriding(sampler.chain.observer, refinement=variates.refinement) if variates else nullcontext():
            return self._with_forces(super().produce(window, index, walker, goal, seconds, output))
