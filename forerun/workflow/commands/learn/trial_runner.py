"""Runs one learning trial after another, and decides when to repeat one and when to stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError, DeviceError
from forerun.recording.reader import Recording
from forerun.recording.samples import Samples
from forerun.runtime.result import Result, Tally
from forerun.runtime.simulation import simulate_plan
from forerun.runtime.stop_signals import noting_signals
from forerun.units import with_unit
from forerun.workflow.commands.learn.folder import LearningFolder, State, Trial
from forerun.workflow.commands.learn.trial_plan import TrialPlanner
from forerun.workflow.commands.learn.updates import Step, TapeUpdate, Update
from forerun.workflow.commands.run import run_observed

_GO_ON = "Bring the plant to its start, unless [start] does, and go on with --resume."
_FAULTS_OF_A_TAPE = ("output_range", "following_error", "saturation")
# A device may need this many ticks for its first reading, during which the input stays safe.
_WAKING_TICKS = 2


class Ended(Exception):
    """Learning stops short of its trials. `facts` are fields of its result."""

    def __init__(self, reason: str, message: str, **more: Any) -> None:
        self.facts = {"stop_reason": reason, "message": message} | more


def has_grown(errors: Sequence[float]) -> bool:
    """Whether the last of the trials' rms errors shows divergence, and not mere noise.

    It does once it has given back half of the decades that were gained, or on a third rise in a
    row; either way it must be well above the least.
    """
    last, least = errors[-1], min(errors)
    is_rising = len(errors) > 3 and bool((np.diff(errors[-4:]) > 0).all())
    has_relapsed = last > max(1.25 * least, math.sqrt(least * errors[0]))
    return has_relapsed or (is_rising and last > 3 * least)


@dataclass
class TrialRunner:
    planner: TrialPlanner
    update: Update
    folder: LearningFolder
    state: State
    real_time: bool
    retries: int
    progress: Callable[[str], None]

    def run_trial(self, keep: Callable[[], None]) -> None:
        """Run the next trial, learn from it, and save. Raise Ended if there must be no other."""
        state, number = self.state, len(self.state.trials) + 1
        result, path, repeats = self._unspoilt_run(number)
        samples, tape, own = result.signals, state.next_tape, self._judged(result)
        try:
            step, failure = self.update.after(tape, [*self._remembered(), samples]), ""
        except DesignError as error:
            step, failure = Step(tape, state.next_keys), str(error)
        keys, (state.next_tape, state.next_keys, limited) = state.next_keys, step
        tally = Tally(result.plan, timed=False)
        tally.add(own)
        trial = Trial(
            trial=number,
            **tally.errors(),
            repeats=repeats,
            limited=limited,
            seed=result.plan.double.seed,
            recording=path.name,
        )
        state.trials.append(trial)
        if state.best is trial:
            state.best_tape, state.best_keys = tape, keys
        grew = has_grown([each.rms_error for each in state.trials])
        if grew:
            state.go_back()
        self.folder.save(state)
        keep()
        errors = (with_unit(each["max_error"], each["unit"]) for each in trial.by_output)
        self.progress(f"trial {number}: largest error {', '.join(errors)}")

        self._require_return(samples)
        if grew:
            raise Ended(
                "error_grew",
                f"The error grew in trial {number}, so the best trial is kept. {self._why_it_grew()}",
            )
        if failure:
            raise Ended(
                "no_design", f"Nothing can be designed from what trial {number} showed. {failure}"
            )
        if limited and np.array_equal(state.next_tape, tape):
            raise Ended(
                "limits",
                "No better tape fits within [limits] input and slew. Make the reference slower or "
                "smaller, or raise the limit.",
            )

    def _remembered(self) -> list[Samples]:
        """The latest trials that the next update needs besides its own. They outlast a resumption."""
        if not (count := self.update.memory - 1):
            return []
        paths = [self.folder.path / trial.recording for trial in self.state.trials[-count:]]
        return [Recording(path).signals for path in paths if path.is_file()]

    def _why_it_grew(self) -> str:
        if self.planner.designed.law:
            return "[feedback] law is not in the learning's model where it limits or switches."
        if not isinstance(self.update, TapeUpdate):
            return (
                "Either only noise is left, or the plant is unlike what is fitted: try --fit tape."
            )
        return (
            "Either only noise is left, or the model is too far off below "
            f"{with_unit(self.planner.cutoff, 'Hz')}: then give a lower --cutoff, or identify the "
            "plant again."
        )

    def _unspoilt_run(self, number: int) -> tuple[Result, Path, int]:
        for repeats in range(self.retries + 1):
            path = self.folder.recording(number)
            with noting_signals() as signals:
                result = self._run(path)
            if result.fault:
                if result.stop_reason in _FAULTS_OF_A_TAPE:
                    self.state.go_back()
                self.folder.save(self.state)
                message = f"Trial {number} tripped. {result.message}"
                raise Ended(result.stop_reason, message, fault=True)
            stopped = f"Trial {number} was stopped. {_GO_ON}"
            if result.stop_reason != "completed":
                raise Ended(result.stop_reason, stopped, signal=result.signal)
            if signals:
                raise Ended("signal", stopped, signal=signals[0])
            if not (flaw := self._flaw(result)):
                return result, path, repeats
            self.progress(f"trial {number}: spoilt by {flaw}")
            self._require_return(result.signals)
        raise Ended(
            "spoilt",
            f"Trial {number} was spoilt {self.retries + 1} time(s), last by {flaw}. With [driver] "
            "queue a late host spoils none, and `forerun doctor` says how long it should be. Or go "
            "on with --resume, or give more --retries.",
            fault=True,
        )

    def _run(self, path: Path) -> Result:
        plan = self.update.plan(self.state.next_tape, self.state.next_keys, self.state.runs)
        try:
            if self.real_time or plan.driver.kind != "sim":
                result = run_observed(plan, path, confirm=bool)  # asked and warned before trial 1
            else:
                result = simulate_plan(plan, path, intersample=False)
        except DeviceError as error:
            if not self.state.runs:
                self.folder.clear()  # so that the same command can be given again
                raise
            raise Ended("driver_error", str(error), fault=True) from None
        self.state.runs += 1
        return result

    def _flaw(self, result: Result) -> str:
        """Why the run does not show what its tape does; empty if it does."""
        samples, own = result.signals, self._judged(result)
        if missed := self.planner.window.judged - len(own):
            return f"{missed} missed tick(s)"
        if result.held_ticks and not result.plan.driver.queue_ticks:
            return f"{result.held_ticks} late input(s)"
        is_stale = np.isnan(own.y[:, 0])
        waking = min(int(is_stale.argmin()), _WAKING_TICKS)
        if stale := is_stale[waking:].sum():
            return f"{stale} stale reading(s)"
        start = np.abs(own.y[waking, self.planner.outputs] - self._rest)
        end = np.abs(_final_output(samples.y[:, self.planner.outputs]) - self._rest)
        is_off = (start > self.planner.tolerance) & (self.planner.tolerance > end)
        if self._begins_where_it_ended and is_off.any():
            return f"a start {self._shown(start, int(is_off.argmax()))} off"
        return ""

    def _require_return(self, samples: Samples) -> None:
        y = samples.y[np.isfinite(samples.y[:, 0])][:, self.planner.outputs]
        if not self._begins_where_it_ended or not len(y):
            return
        # Without an integrator, a steady load leaves the plant where it also began.
        away = np.minimum(*(np.abs(_final_output(y) - start) for start in (self._rest, y[0])))
        for axis in np.flatnonzero(away > self.planner.tolerance).tolist():
            raise Ended(
                "not_returned",
                f"The plant came to rest {self._shown(away, axis)} from its start, beyond "
                f"{self._shown(self.planner.tolerance, axis)}. {_GO_ON} Integral action would help, "
                "and [limits] start_error sets the tolerance.",
                fault=True,
            )

    def _judged(self, result: Result) -> Samples:
        ticks, planner = result.signals.tick, self.planner
        return result.signals[(planner.first_tick <= ticks) & (ticks < planner.designed.end_tick)]

    @property
    def _rest(self) -> Floats:
        return self.planner.designed.operating_point.output[self.planner.outputs]

    @property
    def _begins_where_it_ended(self) -> bool:
        return self.planner.designed.driver.kind != "sim" and not self.planner.designed.start

    def _shown(self, distances: Floats, axis: int) -> str:
        unit = self.planner.designed.output_units[self.planner.outputs[axis]]
        return with_unit(float(distances[axis]), unit)


def _final_output(y: Floats) -> Floats:
    """The mean of the last hundredth of the readings, which takes out their noise."""
    y = y[np.isfinite(y[:, 0])]
    return np.asarray(y[-(len(y) // 100 + 1) :].mean(axis=0))
