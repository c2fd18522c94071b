"""The plan of a learning trial: the experiment on a tape, then a way back to the start."""

import json
import math
from dataclasses import replace

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError, InputError
from forerun.offline_design.learning import (
    FADE,
    Learner,
    TrialWindow,
    default_cutoff,
    fade,
    learning_lead,
)
from forerun.offline_design.single_output import axis_loop, axis_mixing
from forerun.plan import Feedforward, Limits, Plan, Tape, TapePlayer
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


class TrialPlanner:
    """Settles what all trials share. The experiment's feedback must act on r − y.

    Attributes:
        designed: The experiment's own plan.
        output: The one that is tracked, counted from 0.
        first_tick: Early enough for the preactuation that a correction needs.
        initial: The first trial's tape: the input that the experiment's method gives.
        tolerance: How far from its start the plant may be left.
    """

    def __init__(self, experiment: Experiment, cutoff: float | None) -> None:
        _require_repeatable(experiment)
        planner = Planner(experiment)
        direction = axis_mixing(planner.model, experiment.feedback.mixing)[:, 0]
        loop = axis_loop(planner.model, direction, [planner.model.tracked_outputs[0]])
        self.designed = plan = Adviser(planner).plan()
        period, end, self.output = plan.period, plan.end_tick, int(plan.tracked_outputs[0])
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
        twice = plan.reference(np.arange(2 * end) * period)[:, self.output]
        self.cutoff = cutoff or default_cutoff(twice, period, self._margins["crossover_hz"] or 0)
        r = twice[:end]
        self._travel = float(np.abs(r).max())
        guard = float(plan.limits.start_error[self.output])
        own = experiment.limits.start_error is not None
        self.tolerance = guard if own or not self._travel else min(guard, _ARRIVED * self._travel)

        lead = min(
            ticks_covering(learning_lead(loop, self.cutoff), period), 10 * end, _MOST_TICKS // 4
        )
        allowed = experiment.feedforward.preactuation
        early = lead if allowed is None else min(lead, math.floor(allowed / period + 1e-9))
        self.first_tick = min(plan.first_tick, -early)
        self.window = TrialWindow(end - self.first_tick, max(lead, end // 10, 8))
        self._plan_the_way_back(r, needed=plan.driver.kind != "sim" and not plan.start)
        self.initial = self._input[: self.window.ticks]
        self.learner = Learner(
            planner.model,
            plan.feedback,
            direction,
            self._limits,
            self.initial,
            self.window,
            self.cutoff,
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
        y = np.abs(samples.y[:, self.output])
        if self.designed.stop:  # which is the way back
            self._ticks = turn
        elif len(y) == self._ticks and y[-1] <= self.tolerance / 2:
            moving = np.flatnonzero(y > _SETTLED * self._travel).max(initial=0)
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
        plan, period, judged = self.designed, self._period, self.window.judged
        turn = self.first_tick + self.window.ticks
        own = self._on_the_model(replace(plan, first_tick=self.first_tick, end_tick=turn + back))
        rows = own.u if plan.feedforwards[0].drives_setpoint else own.u_ff
        reference = plan.reference.unrolled((turn + back) * period)
        last = max(np.flatnonzero(rows.any(axis=1)).max(initial=0), judged - 1)
        if not self._may_run_on(r, back):
            stop = (plan.end_tick - 0.5) * period
            held = Waveform.constant(r[-1] * np.eye(plan.outputs)[self.output], stop).segments()
            reference = Waveform.of(
                [s for s in reference.segments() if s.start < stop] + held, plan.outputs
            )
            last = judged - 1
        ticks = self.window.ticks + back
        # A tape that ends with the experiment is held, not dropped.
        kept = rows[: last + 1] if last <= judged + plan.limits.ramp_ticks + 1 else rows
        rows = np.pad(kept, ((0, ticks - len(kept)), (0, 0)), mode="edge")
        self._input = rows * fade(ticks, self.window.ticks, back)[:, None]
        self._reference = _faded(reference, turn * period, back * period)

    def _may_run_on(self, r: Floats, back: int) -> bool:
        """Whether the reference goes on beyond the duration, or else is held where it rests."""
        plan, ticks = self.designed, 2 * self.window.run_out + back
        ahead = plan.reference((plan.end_tick + np.arange(ticks)) * plan.period)[:, self.output]
        faded = ahead * fade(ticks, ticks - back, back)
        low, high, slack = faded.min(), faded.max(), 0.05 * self._travel
        if r.min(initial=0) - slack <= low and high <= r.max(initial=0) + slack:
            return True
        if np.ptp(r[-2:]) <= 1e-9 * self._travel:
            return False
        allowed = self._limits.output_range[:, self.output]
        is_fenced = np.isfinite(allowed).all() or not plan.driver.hardware
        if is_fenced and allowed[0] <= low and high <= allowed[1]:
            return True
        raise DesignError(
            "[reference] is still moving when the duration ends, and a trial would have to follow it "
            f"on, between {low:.3g} and {high:.3g}, before it could turn back. Let it end at rest, "
            "or give [limits] output room for that."
        )

    def _on_the_model(self, plan: Plan) -> Samples:
        """As deviations from the operating point."""
        free = replace(
            plan.reference_only,
            double=self._nominal,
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
