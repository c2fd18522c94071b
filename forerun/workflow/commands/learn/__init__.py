"""`learn`."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from forerun.errors import InputError, did_you_mean, naming
from forerun.files.learned_for import LearnedFor, write_learned_for
from forerun.plan import Plan
from forerun.runtime.stop_signals import exit_status
from forerun.units import parse_frequency
from forerun.workflow.commands.consent import Consent, require_consent, require_trust
from forerun.workflow.commands.destinations import file_stem
from forerun.workflow.commands.first_readings import first_readings, needs_readings
from forerun.workflow.commands.learn.folder import LearningFolder, State, Trial
from forerun.workflow.commands.learn.trial_plan import TrialPlanner
from forerun.workflow.commands.learn.trial_runner import Ended, TrialRunner
from forerun.workflow.commands.learn.updates import UPDATES
from forerun.workflow.experiments.experiment import Experiment
from forerun.workflow.experiments.extending import source_file, write_extension
from forerun.workflow.experiments.loading import PathLike, Source, load_tables
from forerun.workflow.experiments.overrides import Overrides, apply_overrides
from forerun.workflow.planning.move_fitting import fixed_move_keys
from forerun.workflow.planning.operating_point import OUTPUT_KEY

# With "nominal", feedback would steer to the model's response to the tape, and so undo exactly
# the part of the tape that makes up for the model's error.
_STRUCTURE = {"feedback.error": "reference"}
# A tape remembers its reference at this many times.
_WITNESSES = 500


@dataclass(frozen=True, eq=False)
class Learning:
    """What the trials came to.

    Attributes:
        trials: All of them, those before a resumption included.
        best: The one with the least `max_error`, whose tape was kept.
        cutoff: The robustness filter's, in Hz.
        stop_reason: "completed", "error_grew", "limits", "no_design", "signal", "spoilt",
            "not_returned", or the fault that tripped a trial.
        fault: Whether it is one of the last three.
        tape: The best tape, as a CSV file; None before any trial is complete, or if none is learned.
        experiment: The experiment file that holds what was learned.
        plan: That of the experiment which was learned.
        fit: "tape", "model" or "gains".
        fitted: The keys that hold the model or the gains, such as "plant.gain".
    """

    trials: tuple[Trial, ...]
    best: Trial | None
    cutoff: float
    folder: Path
    tape: Path | None
    experiment: Path | None
    plan: Plan = field(repr=False)
    stop_reason: str = "completed"
    message: str = ""
    fault: bool = False
    signal: int | None = None
    fit: str = "tape"
    fitted: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def improvement(self) -> float | None:
        """The first trial's largest error over the best trial's."""
        if self.best is None:
            return None
        first, best = self.trials[0].max_error, self.best.max_error
        return first / best if best else math.inf if first else 1.0

    @property
    def exit_status(self) -> int:
        return exit_status(self.fault, self.signal)

    def as_dict(self) -> dict[str, Any]:
        """What --json prints."""
        best = self.best
        paths = {"folder": self.folder, "tape": self.tape, "experiment": self.experiment}
        return {
            "name": self.plan.name,
            "trials": [asdict(trial) for trial in self.trials],
            "best_trial": best and best.trial,
            "max_error": best and best.max_error,
            "rms_error": best and best.rms_error,
            "by_output": best and best.by_output,
            "improvement": self.improvement,
            "cutoff": self.cutoff,
            "fit": self.fit,
            "fitted": self.fitted,
            "notes": list(self.notes),
            **{key: getattr(self, key) for key in ("stop_reason", "fault", "signal", "message")},
            **{key: path and str(path) for key, path in paths.items()},
        }


def learn(
    experiment: Source,
    output: PathLike | None = None,
    *,
    fit: str = "tape",
    trials: int = 10,
    cutoff: float | str | None = None,
    retries: int = 5,
    resume: bool = False,
    real_time: bool = False,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
    yes: Consent = False,
    progress: Callable[[str], None] | None = None,
) -> Learning:
    """Learn the feedforward by repeating the experiment. A trip does not raise: see `fault`.

    Args:
        experiment: As for `design`. Its feedforward is the first trial's.
        output: The folder for the tape, its experiment, the recordings and the state. By default
            NAME-learned in the working folder.
        fit: "tape" for this very reference; or "model" or "gains", which hold for others too.
        trials: How many in all, the first and any before a resumption included.
        cutoff: The robustness filter's, in Hz. By default just above what the reference holds.
        retries: How often one trial may be repeated because it was spoilt.
        resume: Go on from the state in `output`.
        real_time: Run the double on the clock. Other drivers always are.
        overwrite: Begin again in a folder that holds earlier trials.
        yes: Consent to energise hardware, or a function that is asked once, with a trial's plan.
        progress: Called with a line of text after each run.
    """
    if trials < 1 or retries < 0:
        raise InputError("Learning needs 1 trial or more, and retries cannot be negative.")
    if (fit := str(fit).lower()) not in UPDATES:
        raise InputError(f'there is no --fit "{fit}". {did_you_mean(fit, UPDATES)}')
    require_trust(experiment, allow_code, on_device=True)
    tables = apply_overrides(load_tables(experiment, overrides), _STRUCTURE)
    with naming(experiment):
        loaded = Experiment.from_tables(tables)
    folder = LearningFolder(Path(output or f"{file_stem(loaded.name)}-learned"))
    own_tape = Path(loaded.feedforward.options.get("file", "")).resolve()
    if folder.experiment.resolve() == source_file(experiment) or folder.tape.resolve() == own_tape:
        raise InputError(f"{folder.path} holds what this begins from. Give -o another folder.")
    with folder.held(resume, overwrite):
        measured: Overrides = {}
        if needs_readings(loaded):
            # All trials share one point, or each would have another reference.
            measured = (
                {OUTPUT_KEY: folder.setting(OUTPUT_KEY)}
                if resume
                else first_readings(tables, None, True)
            )
        with naming(experiment):
            if measured:
                loaded = Experiment.from_tables(apply_overrides(tables, measured))
            planner = TrialPlanner(
                loaded, parse_frequency(cutoff) if isinstance(cutoff, str) else cutoff
            )
            update = UPDATES[fit](planner, apply_overrides(tables, measured))
        state = _first_state(planner, fit)
        state = folder.load(state) if resume else state

        plan = planner.plan(state.next_tape)
        if len(state.trials) < trials:
            require_consent(plan, yes)
        if not resume:
            folder.begin(state)

        def keep() -> None:
            if not state.best:
                return
            if fit == "tape":
                changes, comment = _kept_tape(planner, folder, state, state.best)
            else:
                changes, comment = _kept_fit(fit, state, state.best)
            changes |= dict(measured) | fixed_move_keys(planner.designed)
            write_extension(folder.experiment, experiment, overrides, changes, comment)

        runner = TrialRunner(
            planner, update, folder, state, real_time, retries, progress or (lambda _: None)
        )
        ending: dict[str, Any] = {}
        # A kill may have come between the saving of the state and of the tape.
        keep()
        try:
            while len(state.trials) < trials:
                runner.run_trial(keep)
        except Ended as ended:
            ending = ended.facts
            keep()
    tape = folder.tape if state.best and fit == "tape" else None
    keys = _fitted_keys(state) if state.best else {}
    return Learning(
        tuple(state.trials),
        state.best,
        planner.cutoff,
        folder.path,
        tape,
        folder.experiment if state.best else None,
        plan,
        **ending,
        fit=fit,
        fitted={key: value for key, value in keys.items() if not key.startswith("driver.")},
        notes=(*planner.notes, *sorted(update.notes)),
    )


def _first_state(planner: TrialPlanner, fit: str) -> State:
    plan, tape = planner.designed, planner.initial
    setup = plan.experiment | {"name": "", "cutoff": planner.cutoff}
    r = plan.reference((planner.first_tick + np.arange(len(tape))) * plan.period)
    return State(setup | ({} if fit == "tape" else {"fit": fit}), np.hstack([r, tape]), tape, tape)


def _kept_tape(
    planner: TrialPlanner, folder: LearningFolder, state: State, best: Trial
) -> tuple[dict[str, Any], str]:
    """Write the best tape. Returns the keys that play it, and a comment on them."""
    plan = planner.designed
    tape = state.best_tape[: planner.tape_rows] + plan.operating_point.input
    # Unevenly apart, so that no other periodic reference can agree at them all.
    times = (
        np.sort(np.arange(_WITNESSES) * 0.5 * (1 + math.sqrt(5)) % 1) * plan.end_tick * plan.period
    )
    write_learned_for(folder.tape, LearnedFor(times, planner.tracked_reference(times)))
    folder.write_tape(tape, planner.first_tick, plan.period)
    changes = _playing(folder.tape, planner.experiment, planner.cycle * plan.period) | _STRUCTURE
    if _is_noisy(plan):
        changes["driver.seed"] = best.seed
    return changes, f"The tape of trial {best.trial}, whose largest error was {best.max_error:.4g}."


def _kept_fit(fit: str, state: State, best: Trial) -> tuple[dict[str, Any], str]:
    keys, count = _fitted_keys(state), len(state.trials)
    source = f"as trial {best.trial} had it" if keys == state.best_keys else f"after trial {count}"
    comment = (
        f"The fit of the {fit} {source}. The best trial's largest error was {best.max_error:.4g}."
    )
    # The model's own response is no target for gains that differ from the model's.
    return keys | (_STRUCTURE if fit == "gains" else {}), comment


def _fitted_keys(state: State) -> dict[str, Any]:
    """The latest fit, which has seen the most; but the best trial's if the last was far worse."""
    assert state.best
    is_sound = state.trials[-1].rms_error <= 2 * state.best.rms_error
    return state.next_keys if is_sound else state.best_keys


def _is_noisy(plan: Plan) -> bool:
    return bool(plan.double.input_noise.any() or plan.double.output_noise.any())


def _playing(tape: Path, experiment: Experiment, cycle: float) -> dict[str, Any]:
    """The keys that play `tape` as it is, whatever options [feedforward] had."""
    given = experiment.feedforward.options
    plain = {
        "start": 0.0,
        "repeat": False,
        "resample": False,
        "columns": None,
        "decimal": None,
        "cycle": None,
    }
    plain |= {"friction": 0.0, "offset": 0.0}  # which the tape has in it
    keys: dict[str, Any] = {"method": "tape", "file": str(tape), "after": "hold"}
    if cycle:
        plain["cycle"] = keys["cycle"] = float(f"{cycle:.12g}")
    return {
        f"feedforward.{key}": value
        for key, value in (keys | {key: plain[key] for key in plain if key in given}).items()
    }
