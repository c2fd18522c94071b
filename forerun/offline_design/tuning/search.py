"""Finds one axis's controller for a wanted bandwidth or wanted margins."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError, InputError
from forerun.offline_design.feedback import build_feedback
from forerun.offline_design.model import Model
from forerun.offline_design.stability import Margins, find_margins
from forerun.offline_design.tuning.limitations import LoopBounds
from forerun.offline_design.tuning.loop_gains import CandidateLoops, LoopFamily
from forerun.offline_design.tuning.sensing import NOISE_PEAK, Sensing
from forerun.offline_design.tuning.specification import LoopSpecification
from forerun.offline_design.tuning.structures import (
    Pid,
    PidOnResonance,
    PositionAndVelocity,
    Structure,
)
from forerun.schema.feedback import FeedbackTable
from forerun.units import with_unit

_NEPERS_A_DB = math.log(10) / 20
_FASTEST_CROSSOVER = 2.0  # radians a tick
_LEAST_INTEGRAL_SHARE = 0.05
# Phase margin, gain margin and peak sensitivity, tried in turn when none is asked for.
_USUAL_MARGINS = ((40, 14, 2), (30, 6, 2.5))
# A notch or a derivative must gain this share of the bandwidth, or of the peak sensitivity.
_PRICE_OF_A_PART = 0.02
_PRICE_OF_A_SHORTFALL = 30.0
# Zeros on a resonance must make the loop this many times as fast.
_PRICE_OF_CANCELLING = 1.3


@dataclass(frozen=True)
class Axis:
    """One loop to close. Its model has one input, and after the position any velocity's reading."""

    model: Model
    sensing: Sensing
    is_cascade: bool = False


@dataclass(frozen=True)
class Proposal:
    """A [feedback] table, the margins of its very numbers, and the request that they meet.

    Attributes:
        axes: With several, the margins of each.
    """

    table: dict[str, Any]
    margins: Margins
    request: LoopSpecification
    notes: tuple[str, ...] = ()
    axes: tuple[Margins, ...] = ()


def attempts_for(request: LoopSpecification) -> list[LoopSpecification]:
    """The request with margins in place of those that it leaves open, the most first."""
    bandwidth = request.bandwidth
    if request == LoopSpecification(bandwidth):
        attempts = [LoopSpecification(bandwidth, *margins) for margins in _USUAL_MARGINS]
        attempts.append(request.with_at_least(20, 3) if bandwidth else request)
    else:
        least = (20, 3) if bandwidth else (10, 1)
        attempts = [request.with_at_least(30, 6), request.with_at_least(*least)]
    return list(dict.fromkeys(attempts))


def propose_feedback(axis: Axis, request: LoopSpecification) -> Proposal:
    """The fastest loop with the margins; or, given a bandwidth, the least sensitive one with it."""
    bandwidth, bounds = request.bandwidth, LoopBounds(axis.model.tracked_part)
    attempts = attempts_for(request)
    for attempt in attempts:
        if found := search(axis, attempt):
            return found

    unmet = attempts[-1] if bandwidth else request
    sentences = [
        f"No {'cascade' if axis.is_cascade else 'PID'} with notches was found that gives {unmet}."
    ]
    sentences += bounds.explain(bandwidth, unmet.phase_margin)
    if bandwidth and (best := search(axis, replace(unmet, bandwidth=None))):
        fastest = with_unit(best.margins.crossover_hz or 0, "Hz")
        sentences.append(f"With these margins, the fastest loop found has {fastest}.")
    elif request == LoopSpecification():
        sentences.append("Give [feedback] a state-space controller of your own, as A, B, C and D.")
    else:
        sentences.append("Ask for less, or for nothing to see what the plant allows.")
    raise DesignError("\n".join(sentences))


def search(axis: Axis, request: LoopSpecification) -> Proposal | None:
    """The best loop of any structure that meets `request`."""
    cycles = (request.bandwidth or 0) * axis.model.period
    if 0 < cycles < 1e-8:
        raise InputError("The bandwidth is below 1e-8 of the loop's rate. Check its unit.")
    family = LoopFamily(axis.model, axis.sensing, request.bandwidth)
    if 2 * math.pi * cycles >= _FASTEST_CROSSOVER:
        return None
    if axis.is_cascade:
        return _search(axis.model, family, PositionAndVelocity(axis.model.outputs > 1), request)
    found = _search(axis.model, family, Pid(), request)
    for pole in family.cancellable:
        if found and not _wants_speed(request):
            break
        other = _search(axis.model, family, PidOnResonance(pole), request)
        speeds = [each.margins.crossover_hz or 0 if each else 0 for each in (found, other)]
        found = other if speeds[1] > _PRICE_OF_CANCELLING * speeds[0] else found
    return found


def _wants_speed(request: LoopSpecification) -> bool:
    return not request.bandwidth and request != LoopSpecification()


def _search(
    model: Model, family: LoopFamily, structure: Structure, request: LoopSpecification
) -> Proposal | None:
    """A loop that crosses over once if there is one; else one whose resonances rise above 1."""
    from scipy.optimize import differential_evolution

    slowest, fastest = family.slowest_crossover, _FASTEST_CROSSOVER
    if request.bandwidth:
        slowest = 2 * math.pi * request.bandwidth * model.period * 1.002
        fastest = slowest * 1.0001
    bounds = family.bounds(structure, slowest, fastest)
    for is_strict in (True, False):
        # The grid's curves are not quite the exact ones, and the numbers are rounded afterwards.
        for slack in (0.002, 0.01, 0.04):
            goal = _Goal(family, structure, request, is_strict, slack)
            genes = differential_evolution(
                goal.cost,
                bounds,
                strategy="randtobest1bin",
                popsize=80 // len(bounds),
                maxiter=150,
                recombination=0.9,
                tol=0,
                atol=1e-3,
                seed=0,
                polish=False,
                vectorized=True,
                updating="deferred",
            ).x
            shapes = family.shapes(structure, genes[:, None])
            if goal.judge(shapes)[0][0] > slack:
                break
            table = family.table(structure, shapes)
            feedback = build_feedback(FeedbackTable.model_validate(table), model)
            margins = find_margins(model.sampled, feedback, model.period)
            if request.is_met_by(margins):
                return Proposal(table, margins, request, (structure.note,) * bool(structure.note))
    return None


@dataclass(frozen=True)
class _Goal:
    """Scores candidates. Shortfalls are in radians and nepers, and `slack` is added to each need."""

    family: LoopFamily
    structure: Structure
    request: LoopSpecification
    is_strict: bool
    slack: float

    def cost(self, genes: Floats) -> Floats:
        shapes = self.family.shapes(self.structure, genes)
        shortfall, peak = self.judge(shapes)
        aim = 0.02 * peak - np.log(shapes.crossover) if _wants_speed(self.request) else peak
        return np.asarray(aim + _PRICE_OF_A_PART * shapes.parts + _PRICE_OF_A_SHORTFALL * shortfall)

    def judge(self, shapes: CandidateLoops) -> tuple[Floats, Floats]:
        """Each candidate's total shortfall, and the logarithm of its peak sensitivity."""
        request, size, phase = self.request, shapes.size, shapes.phase
        phase_margin = math.radians(request.phase_margin or 1) + self.slack
        gain_margin = (request.gain_margin or 0.1) * _NEPERS_A_DB + self.slack
        beyond = np.log(self.family.angles) - np.log(shapes.crossover)[:, None]

        # A gain that lingers near 1 would make the crossover a mere number.
        slope = (0.3 if self.is_strict else 0.05) * np.clip(beyond, -1.5, 1.5)
        lingering = np.where(beyond < 0, -size - slope, (size + slope) * self.is_strict)
        lacks = [
            lingering.max(axis=1),
            np.abs(shapes.crossover_phase) - (math.pi - phase_margin),
            np.log(np.maximum(_LEAST_INTEGRAL_SHARE / shapes.integral_share, 1)) * self.is_strict,
        ]

        # The gain wherever the phase passes an odd multiple of π, as it may at the last point.
        turns = (phase + math.pi) / (2 * math.pi)
        whole = np.floor(turns)
        rows, at = np.nonzero(whole[:, 1:] != whole[:, :-1])
        passed = np.maximum(whole[rows, at], whole[rows, at + 1])
        share = (passed - turns[rows, at]) / (turns[rows, at + 1] - turns[rows, at])
        there = size[rows, at] + share * (size[rows, at + 1] - size[rows, at])
        worst = np.where(np.cos(phase[:, -1]) < 0, size[:, -1], -np.inf)
        np.maximum.at(worst, rows, np.where(beyond[rows, at] < 0, -there, there))
        lacks.append(worst + gain_margin)

        gain, cosine = np.exp(np.minimum(size, 50)), np.cos(phase)
        if not self.is_strict:
            crosses = (size[:, 1:] > 0) != (size[:, :-1] > 0)
            nearest = np.where(crosses & (beyond[:, :-1] > 0), cosine[:, 1:], 1).min(axis=1)
            lacks.append(phase_margin - np.arccos(-nearest))
        apart = np.maximum(1 + gain * (gain + 2 * cosine), 1e-12)  # |1 + L|²
        distance, sensing = np.sqrt(apart.min(axis=1)), self.family.sensing
        if not sensing.is_ideal and sensing.most[0] < math.inf:
            caused = shapes.kick
            if shapes.noise.size:
                power = np.trapezoid(shapes.noise**2 / apart, self.family.angles) / math.pi
                caused = caused + NOISE_PEAK * np.sqrt(power)
            lacks.append(np.log(caused / sensing.most[0]) + self.slack)
        peak = -np.log(np.clip(-np.expm1(np.minimum(worst, 0)), 1e-6, distance))
        if request.peak_sensitivity:
            lacks.append(peak - math.log(request.peak_sensitivity) + self.slack)
        return np.maximum(lacks, 0).sum(axis=0), peak
