"""Simulates a plan on its own model, to learn what it will ask of the plant."""

import math
from dataclasses import replace

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError
from forerun.offline_design.gains import uncompensated
from forerun.offline_design.methods.interface import Prediction
from forerun.offline_design.tapes import played_rows
from forerun.plan import Double, LiftedPlayer, Limits, Plan, Tape, TapePlayer
from forerun.recording.samples import Samples
from forerun.runtime.result import peaks_by_input
from forerun.runtime.simulation import simulate_plan
from forerun.units import with_unit
from forerun.waveform import Waveform

_LEAST_TICKS, _MOST_TICKS = 20_000, 5_000_000


def eventful_time(waveform: Waveform) -> float:
    """Seconds after which the waveform only repeats itself."""
    speeds = np.abs(waveform.rates[waveform.rates != 0])
    slowest = 2 * math.pi / speeds.min(initial=math.inf)
    return float(waveform.starts.max(initial=0) + waveform.cycle_length + 2 * slowest)


def shortened(plan: Plan, least_ticks: int = _LEAST_TICKS) -> Plan:
    """The plan up to where a long run has shown all that it will do."""
    waveforms = [plan.reference, *(each.signal for each in plan.double.disturbances)]
    waveforms += [plan.shaper.source] if plan.shaper.source else []
    ends = [eventful_time(waveform) / plan.period for waveform in waveforms]
    tapes: list[tuple[Tape, int]] = [(plan.excitation, 1)] if plan.excitation else []
    for feedforward in plan.feedforwards:
        if isinstance(feedforward.player, TapePlayer):
            tapes.append((feedforward.player.tape, 1))
        elif isinstance(feedforward.player, LiftedPlayer):
            tapes.append((feedforward.player.changes, feedforward.player.frame))
    ends += [(tape.first + len(tape.samples)) * stride for tape, stride in tapes]
    last_change = max((change.tick for change in plan.changes), default=0)
    end = min(max(ends) + last_change + least_ticks, _MOST_TICKS)
    return replace(plan, end_tick=min(plan.end_tick, max(round(end), plan.first_tick + 1)))


_ROUNDING = 1e-12


def _unhindered(plan: Plan, nominal: Double) -> Plan:
    limits, driver = Limits.none(plan.inputs, plan.outputs), replace(plan.driver, wraps=np.zeros(0))
    return replace(shortened(plan.reference_only), double=nominal, limits=limits, driver=driver)


def on_model(plan: Plan, nominal: Double) -> Samples:
    """The signals with no limit, guard or wrap in their way."""
    return simulate_plan(_unhindered(uncompensated(plan), nominal), intersample=False).signals


def _with_compensation(samples: Samples, plan: Plan, nominal: Double) -> Samples:
    """The inputs with friction and offset, as a plant that has just those forces would get them."""
    if not any(each.compensation and each.compensation.span.any() for each in plan.feedforwards):
        return samples
    # Only the feedforward is wanted, and a law might trip on what it does to the model.
    alone = replace(_unhindered(plan, nominal), law="")
    played = simulate_plan(alone, intersample=False).signals.u_ff[: len(samples)]
    added = np.pad(played - samples.u_ff[: len(played)], ((0, len(samples) - len(played)), (0, 0)))
    return replace(samples, u=samples.u + added, u_ff=samples.u_ff + added)


def predict(plan: Plan, nominal: Double) -> Prediction:
    result = simulate_plan(_unhindered(uncompensated(plan), nominal))
    if result.stop_reason == "law_error":
        when = with_unit(result.signals.t[-1], "s")
        raise DesignError(f"[feedback.law] trips on the model at t = {when}. {result.message}")
    samples, (low, high) = (
        _with_compensation(result.signals, plan, nominal),
        plan.limits.input_range,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        settled = math.sqrt(np.mean(samples.error[len(samples) // 2 :, plan.tracked_outputs] ** 2))
        step = np.abs(np.diff(samples.u_ff, axis=0)).max(axis=0, initial=0)
    if samples is not result.signals:
        peaks = np.abs(samples.u).max(axis=0).tolist()
        result = replace(result, peak_input=max(peaks), by_input=peaks_by_input(plan, peaks))
    diverges = (
        "makes the loop diverge on the model" if result.stop_reason.startswith("non_") else ""
    )
    return Prediction(
        ticks=result.ticks,
        max_error=result.max_error,
        rms_error=result.rms_error,
        settled_rms_error=settled,
        max_intersample_error=result.max_intersample_error or 0.0,
        peak_input=result.peak_input,
        by_output=result.by_output,
        by_input=result.by_input,
        beyond_limits=diverges or _beyond_limits(plan, samples),
        demand=np.array([samples.u.min(axis=0), samples.u.max(axis=0), step]),
        saturates=bool(((samples.u < low) | (samples.u > high)).any()),
    )


def _beyond_limits(plan: Plan, samples: Samples) -> str:
    u, limits = samples.u_ff, plan.limits
    # A heater rests at its limit, and a feedforward may miss that by rounding.
    slack = _ROUNDING * np.abs(u).max(axis=0, initial=0)
    low, high = limits.input_range

    def worst(excess: Floats) -> tuple[int, int, str]:
        row, channel = map(int, np.unravel_index(excess.argmax(), excess.shape))
        on = f" on input {channel + 1}" if plan.inputs > 1 else ""
        return row, channel, f"{on} at t = {with_unit(samples.t[row], 's')}"

    def beyond(inputs: Floats) -> Floats:
        # A feedforward of 0 asks for nothing, even where the range does not include 0.
        return np.where(
            inputs == plan.operating_point.input, 0, np.maximum(inputs - high, low - inputs) - slack
        )

    needed = u
    if (tape := plan.excitation) and beyond(u).max() > 0:
        # It swings about a level that feedback may hold, and that has its fade-in to arrive.
        faded_in = samples.tick >= tape.first + len(tape.samples) - tape.cycle_rows
        alone = u - played_rows(tape, samples.tick, samples.t)
        needed = np.where(faded_in[:, None], samples.u, alone)
    if (excess := beyond(needed)).max() > 0:
        row, channel, where = worst(excess)
        return (
            f"needs {with_unit(needed[row, channel], plan.input_units[channel], 4)}{where}, "
            f"outside [limits] input = [{low[channel]:g}, {high[channel]:g}]"
        )
    # The first tick's step from rest is left to the slew limiter.
    slew = np.abs(np.diff(u, axis=0, prepend=u[:1])) / plan.period
    if (slew > limits.slew).any():
        row, channel, where = worst(slew - limits.slew)
        return (
            f"changes by {slew[row, channel]:.4g} a second{where}, beyond "
            f"[limits] slew = {limits.slew[channel]:g}"
        )
    return ""
