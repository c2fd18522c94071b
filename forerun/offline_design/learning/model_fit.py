"""Refits a model to trials in closed loop, and leaves alone what they do not show.

What is made small is S·(y − P·u): the output that the model fails to explain, as the feedback would
let it appear in the error. It holds for an unstable plant, and whatever the input really was.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import ForerunError
from forerun.offline_design.feedback import MARGINAL, controller_response
from forerun.offline_design.identification.descent import descend
from forerun.offline_design.identification.time_domain.noise import plain_charge
from forerun.offline_design.identification.time_domain.regression import least_squares
from forerun.offline_design.learning.process import Spectra, minimum_phase
from forerun.offline_design.learning.variations import Variations
from forerun.offline_design.linear import eigenvalues
from forerun.offline_design.model import Model
from forerun.offline_design.triangular import Triangular
from forerun.plan import Feedback
from forerun.plant import Plant

_STEP = 1e-6
# A friction is kept if it explains this share of what is left without it, and is this share of the
# largest input.
_WORTH_KEEPING, _LEAST_FRICTION = 0.5, 1e-3
# Of the outputs' travel: an error below this is worth no further step.
_NEGLIGIBLE = 1e-9
# A first reading beyond this share of the travel shows that the plant did not start at rest.
_AT_REST = 0.01
# From the start of the move; later ticks are left out unless it is still near.
_LEAST_TICKS = 1500


class Signals(NamedTuple):
    """A trial's total input and outputs from the operating point, and the signs of its velocities."""

    u: Floats
    y: Floats
    directions: Floats


class Refit(NamedTuple):
    """The friction is as (input, axis), and 0 or empty unless the trials show one."""

    plant: Plant
    friction: Floats


def refit(model: Model, feedback: Feedback, trials: Sequence[Signals], moving: int) -> Refit:
    """`model` is the design's own, and `moving` the ticks for which the reference moves."""
    variations = Variations(model, slow=0.05 / (moving * model.period))
    parameters: Floats = np.zeros(len(variations.lower))
    moves = np.flatnonzero(trials[0].directions.any(axis=1))
    onset, rest = (int(moves[0]), int(moves[-1]) + 1) if len(moves) else (0, len(trials[0].u))
    whole = min(len(trials[0].u), max(rest + 3 * moving, onset + _LEAST_TICKS))
    first = np.abs(trials[0].y[0])
    is_disturbed = (first > _AT_REST * np.abs(trials[0].y).max(axis=0)).any()

    def fit_of(ticks: int, has_friction: bool) -> _Fit:
        axes = None if has_friction else 0
        parts = [Signals(u[:ticks], y[:ticks], signs[:ticks, :axes]) for u, y, signs in trials]
        return _Fit(model, feedback, parts, variations, bool(is_disturbed))

    # Over a short time a resonance that is far off still looks like itself, and is drawn nearer.
    # Only a plant that slides, and so integrates, is asked for its friction.
    slides = (np.abs(eigenvalues(model.sampled.system.a) - 1) < MARGINAL).any()
    fit = fit_of(min(onset + moving, rest), bool(slides))
    parameters = fit.descended(parameters, roughly=True)[0]
    # Once friction holds the plant, the input does nothing, and the rest of a trial would mislead.
    if not fit.friction(parameters).any():
        for ticks in sorted({min(onset + 3 * moving, whole), whole}):
            fit = fit_of(ticks, False)
            parameters, cost = fit.descended(parameters, roughly=True)
        # A long delay that is far off has no slope to lead it back.
        for longer in (-1.0, 1.0, 3.0) if model.delay > 5 * model.period else ():
            other = np.append(0 * parameters[:-1], longer).clip(variations.lower, variations.upper)
            parameters, cost = min(
                (parameters, cost), fit.descended(other, True), key=lambda p: p[1]
            )
        fit.whiten(parameters)
    # So far the noise counted as white, and may have led astray what the trials hardly show.
    drawn_back = np.where(np.abs(parameters) > 1, 0.0, parameters)
    starts = [parameters, drawn_back][: 1 + (drawn_back != parameters).any()]
    parameters, cost = min(map(fit.descended, starts), key=lambda pair: pair[1])
    if parameters[-1]:
        variations.lower[-1] = variations.upper[-1] = 0.0
        plain, plain_cost = fit.descended(np.append(parameters[:-1], 0.0))
        parameters = plain if plain_cost < cost + plain_charge(whole) else parameters
    return Refit(variations.plant(parameters), fit.friction(parameters))


class _Left(NamedTuple):
    """What each trial leaves, in a column; and the loads, and a basis, of what was taken out."""

    rest: Floats
    loads: Floats
    span: Floats


class _Fit:
    """Each trial also has its own friction, and its own offsets at the inputs and the outputs.

    If it `is_disturbed`, also its own first state, which counts as further inputs that are pulsed.
    """

    def __init__(
        self,
        model: Model,
        feedback: Feedback,
        trials: Sequence[Signals],
        variations: Variations,
        is_disturbed: bool,
    ) -> None:
        self._spectra = spectra = Spectra(len(trials[0].u), least=0)
        self._model, self._variations = model, variations
        self._controller = controller_response(feedback, model.period, spectra.points)
        self._u, self._y = (
            spectra.of(np.dstack(each)) for each in list(zip(*trials, strict=True))[:2]
        )
        forces = spectra.of(np.column_stack([trials[0].directions, np.ones(spectra.ticks)]))
        # Each load has a column: a force at one input, or an offset of one output.
        at_inputs = np.dstack([force[:, None, None] * np.eye(model.inputs) for force in forces.T])
        at_outputs = forces[:, -1:, None] * np.eye(model.outputs)
        self._loads_u = np.dstack([at_inputs, np.zeros((len(forces), model.inputs, model.outputs))])
        self._loads_y = np.dstack(
            [np.zeros((*at_outputs.shape[:2], at_inputs.shape[2])), at_outputs]
        )
        self._states = states = model.system.order * is_disturbed
        self._u = np.pad(self._u, ((0, 0), (0, states), (0, 0)))
        self._loads_u = np.pad(self._loads_u, ((0, 0), (0, states), (0, states)))
        self._loads_y = np.pad(self._loads_y, ((0, 0), (0, 0), (0, states)))
        self._loads_u[:, model.inputs :, self._loads_u.shape[2] - states :] = np.eye(states)
        sizes = np.ptp(trials[0].y, axis=0)
        self._weights: Complexes = np.ones((len(forces), 1)) / np.where(sizes > 0, sizes, 1.0)
        self._floor, self._peak = _NEGLIGIBLE**2, float(np.abs(trials[-1].u).max())

    def descended(self, start: Floats, roughly: bool = False) -> tuple[Floats, float]:
        """The most probable parameters, and their negative logarithmic probability."""

        def judge(parameters: Floats) -> tuple[_Left | None, float]:
            try:
                left = self._left(parameters)
            except (ForerunError, np.linalg.LinAlgError):  # a trial step too far
                return None, math.inf
            misfit = left.rest.size / 2 * math.log((left.rest**2).mean() + self._floor)
            return left, misfit + float(parameters @ parameters) / 2

        def linearise(parameters: Floats, left: _Left | None) -> tuple[Floats, Floats]:
            assert left is not None
            u, y = self._u - self._loads_u @ left.loads, self._y - self._loads_y @ left.loads
            unit, noise = np.eye(len(parameters)), math.sqrt((left.rest**2).mean() + self._floor)
            steps = _STEP * unit * (self._variations.lower < self._variations.upper)
            changes = (left.rest - self._unexplained(parameters + step, u, y) for step in steps)
            slopes = [(change - left.span @ (left.span.T @ change)).ravel() for change in changes]
            rows = np.vstack([np.transpose(slopes) / _STEP / noise, unit])
            return rows, np.append(left.rest / noise, -parameters)

        bounds = self._variations.lower, self._variations.upper
        tolerance = self._spectra.ticks * self._y[0].size * (0.05 if roughly else 0.001)
        found = descend(judge, linearise, start, bounds, 15, tolerance)[0]
        return found, judge(found)[1]

    def whiten(self, parameters: Floats) -> None:
        """Weigh what is left by the mix of noise at the inputs and at the outputs that suits it."""
        plant, spectra, filters = (
            self._plant(parameters)[:, :, : self._model.inputs],
            self._spectra,
            [],
        )
        sensitivity = np.linalg.inv(np.eye(self._model.outputs) + plant @ self._controller)
        by_output, by_input = (
            (np.abs(each) ** 2).sum(axis=2) for each in (sensitivity, sensitivity @ plant)
        )
        rest = self._left(parameters).rest.reshape(spectra.ticks, self._model.outputs, -1)
        for output in range(self._model.outputs):
            left, shape, tried = spectra.of(rest[:, output]), by_input[:, output], []
            for ratio in np.append(0, np.geomspace(1, 1e12, 13)) / shape.max():
                power = by_output[:, output] + ratio * shape
                # With its first tap at 1, the filter that leaves least is the most likely one.
                own = 1 / minimum_phase(power[:, None, None] + 0j)[:, 0, 0]
                own /= np.fft.irfft(own)[0]
                tried.append((spectra.signal(left * own[:, None]).std() + _NEGLIGIBLE, own))
            size, own = min(tried, key=lambda pair: pair[0])
            filters.append(own / size)
        self._weights, self._floor = self._weights * np.transpose(filters), 1e-2

    def friction(self, parameters: Floats) -> Floats:
        left, inputs = self._left(parameters), self._model.inputs
        count = self._loads_u.shape[2] - inputs - self._model.outputs - self._states
        target = self._unexplained(parameters, self._u, self._y)
        offsets = self._unexplained(parameters, self._loads_u, self._loads_y)[:, count:]
        span = least_squares(offsets, target[:, 0])[1]
        without = ((target - span @ (span.T @ target)) ** 2).sum()
        found = left.loads[:count, -1].reshape(count // inputs, inputs).T
        is_worth_it = (left.rest**2).sum() < (1 - _WORTH_KEEPING) * without
        return np.asarray(
            found * (is_worth_it and found.max(initial=0) > _LEAST_FRICTION * self._peak)
        )

    def _left(self, parameters: Floats) -> _Left:
        u, y = np.dstack([self._u, self._loads_u]), np.dstack([self._y, self._loads_y])
        targets, columns = np.split(self._unexplained(parameters, u, y), [self._u.shape[2]], axis=1)
        solved = [least_squares(columns, target) for target in targets.T]
        loads, span = np.transpose([own for own, _ in solved]), solved[0][1]
        return _Left(targets - span @ (span.T @ targets), loads, span)

    def _plant(self, parameters: Floats) -> Complexes:
        sampled = replace(self._model, plant=self._variations.plant(parameters)).sampled
        system, z, states = sampled.system, np.exp(1j * self._spectra.points), self._states
        b, d = (
            np.hstack([system.b, np.eye(system.order, states)]),
            np.pad(system.d, ((0, 0), (0, states))),
        )
        lags = np.append(np.full(system.inputs, sampled.delay_ticks), np.full(states, -1))
        response = Triangular.of(replace(system, b=b, d=d)).response(z)
        return np.asarray(response * np.exp(-1j * self._spectra.points[:, None, None] * lags))

    def _unexplained(self, parameters: Floats, u: Complexes, y: Complexes) -> Floats:
        """For each column of the spectra, one of (samples · outputs)."""
        plant = self._plant(parameters)
        loop, apart = (
            np.eye(self._model.outputs) + plant[:, :, : self._model.inputs] @ self._controller,
            y - plant @ u,
        )
        left = apart / loop if self._model.outputs == 1 else np.linalg.solve(loop, apart)
        return self._spectra.signal(left * self._weights[:, :, None]).reshape(-1, u.shape[2])
