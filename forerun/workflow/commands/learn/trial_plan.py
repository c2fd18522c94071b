"""The plan of a learning trial: the experiment on a tape, then a way back to the start."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError, InputError
from forerun.offline_design.learning.cycles import cycle_ticks, repeats, seamless
from forerun.offline_design.learning.process import Spectra, process_sensitivity
from forerun.offline_design.learning.tape_update import (
    FADE,
    Learner,
    TrialWindow,
    default_cutoff,
    fade,
    learning_lead,
)
from forerun.offline_design.model import Model
from forerun.offline_design.single_output import axis_loop, axis_mixing
from forerun.plan import Double, Feedforward, Limits, Plan, Tape, TapePlayer
from forerun.recording.samples import Samples
from forerun.runtime.simulation import simulate_plan
from forerun.units import ticks_covering, with_unit
from forerun.waveform import Segment, Waveform
from forerun.workflow.experiments.experiment import Experiment
from forerun.workflow.planning.advice import Adviser
from forerun.workflow.planning.doubles import nominal_double
from forerun.workflow.planning.planner import Planner

_MOST_TICKS = 1_000_000
# Shares of the travel: what the model may have left after settling, and what the rig may.
_SETTLED, _ARRIVED = 1e-5, 0.02
# Of the largest input: small enough for a law to be linear, and large beside rounding.
_PULSE = 1e-4


class TrialPlanner:
    """Settles what all trials share. The experiment's feedback must act on r − y.

    Attributes:
        designed: The experiment's own plan.
        outputs: Those that are tracked, counted from 0.
        travel: How far each of them goes; for one that stands still, the furthest of the others.
        first_tick: Early enough for the preactuation that a correction needs.
        initial: The first trial's tape: the input that the experiment's method gives.
        tolerance: How far from its start each may be left.
        cycle: The ticks after which the reference and every tape repeat, or 0.
        tape_rows: How many rows of a tape are kept. With a cycle, the last of them are one.
        process: From the feedforward to the tracked outputs, as `Learner` takes it.
        directions: How a correction may be spread over the inputs, likewise.
        notes: What the user should know.
    """

    def __init__(self, experiment: Experiment, cutoff: float | None) -> None:
        _require_repeatable(experiment)
        planner = Planner(experiment)
        self.experiment, self.model = experiment, planner.model
        self.designed = plan = Adviser(planner).plan()
        period, end, self.outputs = plan.period, plan.end_tick, plan.tracked_outputs
        if not plan.shaper.is_idle:
            raise InputError("[reference] learning needs a reference that is known ahead.")
        if end - plan.first_tick > _MOST_TICKS:
            raise InputError(f"[loop] a trial is limited to {_MOST_TICKS} ticks. Shorten duration.")
        if cutoff is not None and not 1e-5 <= cutoff * period < 0.5:
            raise InputError(
                f"The cutoff must lie between {with_unit(1e-5 / period, 'Hz')} and the Nyquist "
                f"frequency, {with_unit(0.5 / period, 'Hz')}."
            )
        self._nominal = nominal_double(plan.double, planner.model)
        self._limits = plan.limits.around(plan.operating_point)
        self._margins = plan.findings["margins"]
        self.tracked_reference = plan.reference.mixed(np.eye(plan.outputs)[self.outputs])
        twice = self.tracked_reference(np.arange(2 * end) * period)
        moving, crossover = (
            [r for r in twice.T if r.any()] or twice.T,
            self._margins["crossover_hz"],
        )
        self.cutoff = cutoff or max(default_cutoff(r, period, crossover or 0) for r in moving)
        r = twice[:end]
        travel = np.abs(r).max(axis=0)
        self._travel = np.where(travel > 0, travel, travel.max())
        self.travel = np.where(self._travel > 0, self._travel, 1.0)
        self.tolerance = plan.limits.start_error[self.outputs]
        if experiment.limits.start_error is None and travel.any():
            self.tolerance = np.minimum(self.tolerance, _ARRIVED * self._travel)

        self.directions, loop = self._directions()
        lead = min(
            ticks_covering(learning_lead(loop, self.cutoff), period), 10 * end, _MOST_TICKS // 4
        )
        allowed = experiment.feedforward.preactuation
        early = lead if allowed is None else min(lead, math.floor(allowed / period + 1e-9))
        self.first_tick = min(plan.first_tick, -early)
        self.window = window = TrialWindow(end - self.first_tick, max(lead, end // 10, 8))
        self.cycle = cycle_ticks(self.tracked_reference, period, end)
        # Where there is room, the seam lies within the experiment, whose error then shows it.
        early = self.cycle * (cycle_ticks(self.tracked_reference, period, end - 2 * self.cycle) > 0)
        self.tape_rows = (
            window.judged - early if self.cycle else window.judged + plan.limits.ramp_ticks
        )
        self._plan_the_way_back(r, needed=plan.driver.kind != "sim" and not plan.start)
        self.initial = self.repeating(self._input[: window.ticks])
        self.notes = list(self._notes())
        points = Spectra(window.ticks).points
        self.process = (
            self._pulsed() if plan.law else process_sensitivity(self.model, plan.feedback, points)
        )
        self.learner = Learner(
            self.process,
            self.directions,
            self._limits,
            self.initial,
            window,
            self.cutoff * period,
            period,
        )

    def tape_of(self, experiment: Experiment) -> Floats:
        """The tape that plays another experiment's feedforward, for the same reference."""
        planner = Planner(experiment)
        plan = Adviser(planner).plan()
        double = nominal_double(plan.double, planner.model)
        return self._handed_back(self._input_of(plan, double, self.window.ticks))

    def repeating(self, tape: Floats) -> Floats:
        return self._handed_back(seamless(tape, self.tape_rows, self.cycle)) if self.cycle else tape

    def _handed_back(self, tape: Floats) -> Floats:
        """Blended, at the window's end, into the input that takes the plant back."""
        window = self.window
        weights = fade(window.ticks, window.judged + window.run_out, window.run_out)[:, None]
        return np.where(
            weights == 1, tape, weights * tape + (1 - weights) * self._input[: window.ticks]
        )

    def _directions(self) -> tuple[Floats, Model]:
        """How corrections are spread over the inputs, and the plant as they meet it."""
        model, mixing = self.model, self.experiment.feedback.mixing
        if len(self.outputs) > 1:
            is_spare = mixing is not None and model.inputs > len(self.outputs)
            return axis_mixing(model, mixing) if is_spare else np.eye(
                model.inputs
            ), model.tracked_part
        directions = axis_mixing(model, mixing)
        return directions, axis_loop(model, directions[:, 0], self.outputs.tolist())

    def _pulsed(self) -> Complexes:
        """The process sensitivity under the user's law, from small pulses into the model at rest."""
        plan, spectra = self.designed, Spectra(self.window.ticks)
        size, still = _PULSE * (np.abs(self.initial).max() or 1.0), Waveform.of([], plan.outputs)

        def answer(pulse: Floats) -> Floats:
            player = Feedforward("tape", TapePlayer(Tape(pulse[None], 0)))
            rest = replace(plan, first_tick=0, end_tick=spectra.size, reference=still)
            y = self._on_the_model(replace(rest, feedforwards=(player,), changes=())).y
            return np.pad(y[:, self.outputs], ((0, spectra.size - len(y)), (0, 0)))

        answers = np.dstack([answer(size * pulse) for pulse in np.eye(plan.inputs)])
        answers = (answers - answer(np.zeros(plan.inputs))[:, :, None]) / size
        if not np.isfinite(answers).all() or not answers.any(axis=(0, 2)).all():
            raise DesignError(
                "[feedback] law is not part of the learning's model: under it, a small pulse into "
                "the resting plant gives no steady answer. Learn with a PID, a cascade or a controller."
            )
        return spectra.of(answers)

    def _notes(self) -> Iterator[str]:
        if self.designed.law:
            yield (
                "[feedback] law is in the learning's model only as it answers a small pulse at rest. "
                "Where it limits or switches, it is not, and the error may grow."
            )
        if repeats(self.tracked_reference) and not self.cycle:
            yield (
                "The reference repeats, but not twice within the duration in a whole number of ticks, "
                "so a tape ends with the trial. Lengthen [loop] duration, or change the period."
            )

    def plan(self, tape: Floats, run: int = 0) -> Plan:
        """The trial that plays `tape`. On the double, each `run` has noise of its own."""
        rows = np.vstack([tape, self._input[len(tape) :]])
        double = self.designed.double
        findings = self.designed.findings | {"method": "tape", "ticks": self._ticks}
        return replace(
            self.designed,
            first_tick=self.first_tick,
            end_tick=self.first_tick + self._ticks,
            reference=self._reference,
            feedforwards=(Feedforward("tape", TapePlayer(Tape(rows, self.first_tick))),),
            double=replace(double, seed=(double.seed + run) % 2**63),
            findings_json=json.dumps(findings | {"preactuation": -self.first_tick * self._period}),
        )

    @property
    def _period(self) -> float:
        return self.designed.period

    def _plan_the_way_back(self, r: Floats, needed: bool) -> None:
        """Fade reference and tape out together, as slowly as the limits ask, and wait for rest."""
        limits, turn = self._limits, self.window.ticks
        decay = -math.log(min(max(self._margins["spectral_radius"], 1e-3), 1 - 1e-12))
        crossover = self._margins["crossover_hz"]
        gentle = 3 / (crossover * self._period) if crossover else min(3 / decay, turn)
        back = round(min(max(gentle, 2 * self.window.run_out), _MOST_TICKS / 16))
        waiting = round(min(14 / decay, 20 * (turn + back), _MOST_TICKS))
        for _ in range(5):
            self._fade_out(r, back)
            self._ticks = turn + back + waiting + 1
            samples = self._on_the_model(self.plan(self._input))
            if len(samples) < self._ticks or _is_gentle(samples, turn, limits):
                break
            back *= 2
        y = np.abs(samples.y[:, self.outputs])
        if self.designed.stop:  # which is the way back
            self._ticks = turn
        elif len(y) == self._ticks and (y[-1] <= self.tolerance / 2).all():
            moving = np.flatnonzero((y > _SETTLED * self._travel).any(axis=1)).max(initial=0)
            self._ticks = max(int(moving), len(self._input) + back // 4)
        elif needed:
            raise DesignError(
                "[feedback] cannot bring the plant back to its start between trials. Add a "
                "controller that holds it, such as `forerun tune` proposes."
            )
        else:  # the double, or [start], begins each trial at rest anyway
            self._ticks = turn

    def _fade_out(self, r: Floats, back: int) -> None:
        """Set the reference and the first tape, which reach 0 `back` ticks after the window."""
        plan, period = self.designed, self._period
        turn, ticks = self.first_tick + self.window.ticks, self.window.ticks + back
        reference = plan.reference.unrolled((turn + back) * period)
        self._runs_on = self._may_run_on(r, back)
        if not self._runs_on:
            stop = (plan.end_tick - 0.5) * period
            held = Waveform.constant(r[-1] @ np.eye(plan.outputs)[self.outputs], stop).segments()
            reference = Waveform.of(
                [s for s in reference.segments() if s.start < stop] + held, plan.outputs
            )
        rows = self._input_of(plan, self._nominal, ticks)
        self._input = rows * fade(ticks, self.window.ticks, back)[:, None]
        self._reference = _faded(reference, turn * period, back * period)

    def _input_of(self, plan: Plan, double: Double, ticks: int) -> Floats:
        """What the plan's feedforward gives for so many ticks of a trial."""
        first, judged = min(plan.first_tick, self.first_tick), self.window.judged
        played = replace(plan, first_tick=first, end_tick=self.first_tick + ticks)
        own = self._on_the_model(played, double)[self.first_tick - first :]
        rows = own.u if plan.feedforwards[0].drives_setpoint else own.u_ff
        last = max(np.flatnonzero(rows.any(axis=1)).max(initial=0) * self._runs_on, judged - 1)
        # A tape that ends with the experiment is held, not dropped.
        kept = rows[: last + 1] if last <= judged + plan.limits.ramp_ticks + 1 else rows
        return np.pad(kept, ((0, ticks - len(kept)), (0, 0)), mode="edge")

    def _may_run_on(self, r: Floats, back: int) -> bool:
        """Whether the reference goes on beyond the duration, or else is held where it rests."""
        plan, ticks = self.designed, 2 * self.window.run_out + back
        ahead = self.tracked_reference((plan.end_tick + np.arange(ticks)) * plan.period)
        faded = ahead * fade(ticks, ticks - back, back)[:, None]
        low, high, slack = faded.min(axis=0), faded.max(axis=0), 0.05 * self._travel
        is_new = (low < r.min(axis=0, initial=0) - slack) | (
            high > r.max(axis=0, initial=0) + slack
        )
        if not is_new.any():
            return True
        if (np.ptp(r[-2:], axis=0) <= 1e-9 * self._travel).all():
            return False
        allowed = self._limits.output_range[:, self.outputs]
        is_fenced = np.isfinite(allowed).all(axis=0) | (not plan.driver.hardware)
        if not (unsafe := is_new & ~(is_fenced & (allowed[0] <= low) & (high <= allowed[1]))).any():
            return True
        low, high = low[unsafe.argmax()], high[unsafe.argmax()]
        raise DesignError(
            "[reference] is still moving when the duration ends, and a trial would have to follow it "
            f"on, between {low:.3g} and {high:.3g}, before it could turn back. Let it end at rest, "
            "or give [limits] output room for that."
        )

    def _on_the_model(self, plan: Plan, double: Double | None = None) -> Samples:
        """As deviations from the operating point."""
        free = replace(
            plan.reference_only,
            double=double or self._nominal,
            limits=Limits.none(plan.inputs, plan.outputs),
            operating_point=self._nominal.operating_point,
        )
        return simulate_plan(free, intersample=False).signals


def _require_repeatable(experiment: Experiment) -> None:
    if experiment.loop.duration is None:
        raise InputError('[loop] a trial needs a duration, such as duration = "2 s".')
    if experiment.excitation:
        raise InputError("[excitation] would be learned away. Remove it, or give --set excitation=")
    if any(entry.at is not None for entry in experiment.feedforward.schedule):
        raise InputError("[feedforward] learning begins from one method. Remove the schedule.")


def _is_gentle(samples: Samples, turn: int, limits: Limits) -> bool:
    """Whether the way back keeps clear of the limits, or no nearer than the trial had come."""
    step = np.abs(np.diff(samples.u, axis=0, prepend=0)) / (samples.t[1] - samples.t[0])
    bounded = [
        (np.abs(samples.error), limits.following_error / 2),
        (step, limits.slew),
        (samples.u, limits.input_range[1]),
        (-samples.u, -limits.input_range[0]),
        (samples.y, limits.output_range[1]),
        (-samples.y, -limits.output_range[0]),
    ]
    return all(
        (
            signal[turn:] <= np.maximum(limit, signal[:turn].max(axis=0)) + 0.01 * np.ptp(signal)
        ).all()
        for signal, limit in bounded
    )


def _faded(reference: Waveform, start: float, time: float) -> Waveform:
    """The reference as it is up to `start`, then times FADE, which takes it to 0 in `time`."""
    segments = [each for each in reference.segments() if each.start < start + time]
    before = [each for each in segments if each.start < start]
    during = [each for each in segments if each.start >= start]
    if before and not (during and during[0].start == start):
        during.insert(0, Segment(start, before[-1].terms))
    # A cosine is two exponentials, each of which only shifts a term's rate.
    shifts = [(1j * math.pi * side * n / time, w / 2) for n, w in FADE.items() for side in (1, -1)]
    for segment in during:
        terms = [
            term._replace(
                coefficients=term.coefficients * weight * np.exp(shift * (term.origin - start)),
                rate=term.rate + shift,
            )
            for term in segment.terms
            for shift, weight in shifts
        ]
        before.append(Segment(segment.start, terms))
    return Waveform.of([*before, Segment(start + time, [])], reference.channels)
