"""What a trial is turned into: the next tape, and the keys of the experiment that gives it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from forerun.arrays import Floats, number_or_lists
from forerun.errors import InputError
from forerun.files.plant_keys import plant_to_fields
from forerun.offline_design.feedback import MARGINAL
from forerun.offline_design.learning.gains_fit import basis, directions, fit_gains
from forerun.offline_design.learning.model_fit import Signals, refit
from forerun.offline_design.learning.tape_update import fade
from forerun.offline_design.methods.gains import inverse_series
from forerun.offline_design.references.smoothness import moving_time
from forerun.plan import Plan
from forerun.plan.players import LINEAR_GAINS
from forerun.recording.samples import Samples
from forerun.schema.base import per_channel
from forerun.workflow.commands.learn.trial_plan import TrialPlanner
from forerun.workflow.experiments.experiment import Experiment
from forerun.workflow.experiments.overrides import apply_overrides
from forerun.workflow.planning.move_fitting import fixed_move_keys
from forerun.workflow.planning.planner import Planner

Keys = dict[str, Any]

# An error before the move of this share of the largest shows a steady force.
_ADRIFT = 0.2
_ONE_WAY = (
    "The reference moves one way only, so a steady force cannot be told from friction. If the axis "
    "carries a weight or a cable pulls it, learn on a move there and back."
)


class Step(NamedTuple):
    """`limited` tells whether [limits] held the tape back."""

    tape: Floats
    keys: Keys
    limited: bool = False


class Update(ABC):
    """`tables` are those of the experiment that `planner` was made from."""

    #: How many of the latest trials it looks at.
    memory = 1

    def __init__(self, planner: TrialPlanner, tables: dict[str, Any]) -> None:
        self._planner, self._tables, self._plan = planner, tables, planner.designed
        self.notes: set[str] = set()

    @abstractmethod
    def after(self, tape: Floats, trials: Sequence[Samples]) -> Step:
        """The last of `trials` played `tape`."""

    def plan(self, tape: Floats, keys: Keys, run: int) -> Plan:
        """The trial that plays `tape`, which `keys` gave."""
        return self._planner.plan(tape, run)

    def _rows(self, samples: Samples, signal: Floats, ticks: int) -> Floats:
        """For the trial's first ticks. Gaps after the experiment's own are bridged."""
        wanted, seen = self._planner.first_tick + np.arange(ticks), np.isfinite(signal).all(axis=1)
        return np.column_stack([np.interp(wanted, samples.tick[seen], x) for x in signal[seen].T])

    def _error(self, samples: Samples) -> Floats:
        return self._rows(
            samples, samples.error[:, self._planner.outputs], self._planner.window.ticks
        )

    def _designed(self, keys: Keys) -> Step:
        return Step(self._planner.tape_of(self._experiment(keys)), keys)

    def _experiment(self, keys: Keys) -> Experiment:
        changes = keys | fixed_move_keys(self._plan)
        return Experiment.from_tables(apply_overrides(self._tables, changes))


class TapeUpdate(Update):
    def after(self, tape: Floats, trials: Sequence[Samples]) -> Step:
        improved, limited = self._planner.learner.improve(tape, self._error(trials[-1]))
        return Step(self._planner.repeating(improved), {}, limited)


class GainsUpdate(Update):
    def __init__(self, planner: TrialPlanner, tables: dict[str, Any]) -> None:
        super().__init__(planner, tables)
        model, window, given = planner.model, planner.window, planner.experiment.feedforward.options
        preview = model.delay + model.period / 2 * (not model.is_discrete)
        times = (planner.first_tick + np.arange(window.ticks)) * model.period + preview
        widths = np.ravel(given.get("friction_velocity") or 0.0).tolist()
        widths = per_channel(widths, len(planner.outputs), "[feedforward] friction_velocity")
        self._terms = basis(planner.tracked_reference, times, widths)
        self._has_spring = bool(
            inverse_series(model.tracked_part)[0].any() or given.get("position")
        )
        self._weights = fade(window.ticks, window.judged, window.run_out)[:, None] / planner.travel

    def after(self, tape: Floats, trials: Sequence[Samples]) -> Step:
        error, terms, planner = self._error(trials[-1]), dict(self._terms), self._planner
        fitted = partial(fit_gains, error=error, process=planner.process, spread=planner.directions)
        signs = terms["friction"][: self._planner.window.judged]
        is_moving, fixed = np.abs(terms["friction"]).max(axis=1) > 0, 0 * tape[0]
        found = fitted(terms, tape, weights=self._weights)
        if found["friction"].any():
            # While friction holds the plant, the model does not hold. And over a move one way,
            # friction can hardly be told from a steady force or a spring's.
            if not _both_ways(signs):
                self.notes.add(_ONE_WAY)
                early = np.abs(error[: is_moving.argmax()]).max(initial=0)
                if early < _ADRIFT * np.abs(error).max():
                    del terms["offset"]
                    fixed = tape[0] * (not is_moving[0])
                if not self._has_spring:
                    del terms["position"]
            found = fitted(terms, tape - fixed, weights=self._weights * is_moving[:, None])
        offset = found.pop("offset")[:, 0] if "offset" in found else fixed
        gains = dict.fromkeys(LINEAR_GAINS, 0.0) | {
            key: number_or_lists(each) for key, each in found.items()
        }
        gains |= {"offset": number_or_lists(offset), "method": "gains", "centre_hold": True}
        return self._designed({f"feedforward.{key}": value for key, value in gains.items()})


class ModelUpdate(Update):
    memory = 3

    def __init__(self, planner: TrialPlanner, tables: dict[str, Any]) -> None:
        super().__init__(planner, tables)
        if (method := self._plan.feedforwards[0].name) in ("none", "tape"):
            raise InputError(
                f'--fit model designs the feedforward again, but method "{method}" uses no model. '
                'Give [feedforward] one that does, such as "auto".'
            )
        if self._plan.findings["margins"]["spectral_radius"] > 1 + MARGINAL:
            raise InputError(
                "--fit model needs a linear [feedback] that holds an unstable plant, and a law is "
                "not part of its model. Learn a tape or gains."
            )

    def after(self, tape: Floats, trials: Sequence[Samples]) -> Step:
        planner, plan, point = self._planner, self._plan, self._plan.operating_point
        ticks, reference = planner.window.ticks, planner.tracked_reference
        times = (planner.first_tick + np.arange(ticks)) * plan.period + planner.model.delay
        signs = directions(reference, times + plan.period / 2)
        signals = [
            Signals(
                self._rows(s, s.u - point.input, ticks),
                self._rows(s, s.y - point.output, ticks),
                signs,
            )
            for s in trials
        ]
        moving = round(moving_time(reference, plan.period) / plan.period)
        found = refit(planner.model, plan.feedback, signals, moving)
        fields = {"delay": 0.0} | plant_to_fields(found.plant)
        keys = {f"plant.{key}": value for key, value in fields.items()}
        if planner.experiment.plant.file:  # which may have held the operating point
            rest = planner.experiment.plant.rest.model_dump(exclude_none=True)
            keys |= {f"plant.operating_point.{key}": value for key, value in rest.items()}
        if found.friction.any():
            self.notes |= set() if _both_ways(signs) else {_ONE_WAY}
            keys["feedforward.friction"] = number_or_lists(found.friction)
        return self._designed(keys | self._keeping_the_double())

    def plan(self, tape: Floats, keys: Keys, run: int) -> Plan:
        """The targets of untracked outputs come from the model too."""
        plan = super().plan(tape, keys, run)
        if not (keys and plan.feedback.estimator):
            return plan
        return replace(plan, feedback=Planner(self._experiment(keys)).base.feedback)

    def _keeping_the_double(self) -> Keys:
        """A double that took anything from [plant] must not follow it."""
        driver, plant = self._planner.experiment.driver, self._planner.model.plant
        if dynamics := getattr(driver, "dynamics", None):
            return {"driver.dynamics.delay": plant.delay} if dynamics.delay is None else {}
        is_bare = driver.kind == "sim" and getattr(driver, "plant", None) is None
        return {"driver.plant": plant_to_fields(plant)} if is_bare else {}


UPDATES: dict[str, type[Update]] = {"tape": TapeUpdate, "model": ModelUpdate, "gains": GainsUpdate}


def _both_ways(signs: Floats) -> bool:
    return bool(((signs > 0).any(axis=0) & (signs < 0).any(axis=0)).any())
