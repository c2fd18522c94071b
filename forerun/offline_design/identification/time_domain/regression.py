"""Least squares on the simulated output, with the linear parameters projected out.

That is the variable projection of Golub and Pereyra (1973), with Kaufman's slopes (1975). An
unstable model cannot be simulated, so it predicts instead, corrected by the earlier readings as
little as makes it stable.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from forerun.arrays import Complexes, Floats
from forerun.offline_design.identification.descent import descend
from forerun.offline_design.identification.properties import (
    Deviations,
    deviations,
    inverse_of_information,
)
from forerun.offline_design.identification.time_domain.chains import Form, Guess, flows
from forerun.offline_design.identification.time_domain.noise import coloured, noise_power
from forerun.offline_design.identification.time_domain.record import Past, Record
from forerun.plant import Plant

# A residual below this share of the output's spread is worth no further parameter.
NEGLIGIBLE = 1e-6
_STEP = 1e-6


class _Kernels(NamedTuple):
    """Responses at each sample, as (samples, outputs, any)."""

    free: Floats  # to each state
    pulse: Floats  # to a held pulse into each state
    correction: Floats | None  # to a reading, if the model is unstable
    lag: int  # the samples before a pulse shows


@dataclass(frozen=True, eq=False)
class TimeFit:
    """The best linear parameters for some others.

    Attributes:
        linear: B and D as the form lists them, each output's offset, and any initial state.
        residual: Weighed, as (samples, outputs).
        span: An orthonormal basis of what the linear parameters can explain.
    """

    regression: "Regression"
    form: Form
    parameters: Floats
    linear: Floats
    residual: Floats
    span: Floats

    @cached_property
    def squares(self) -> float:
        return float((self.residual**2).sum())

    @cached_property
    def guess(self) -> Guess:
        return self.form.at(self.parameters)

    @cached_property
    def plant(self) -> Plant:
        return self.form.plant(self.parameters, self.linear, self.period)

    @property
    def period(self) -> float:
        return self.regression.record.period

    @cached_property
    def deviations(self) -> Deviations:
        def plant_of(all_of: Floats) -> Plant:
            searched, linear = np.split(all_of, [len(self.parameters)])
            # A delay may come out below 0 here, which a plant cannot have.
            searched = np.append(searched[:-1], abs(searched[-1]))
            return self.form.plant(searched, linear, self.period)

        own = len(self.parameters) + len(self.form.entries) + len(self.form.direct)
        values = np.append(self.parameters, self.linear)[:own]
        return deviations(plant_of, values, self.regression.covariance(self)[:own, :own])

    @property
    def offsets(self) -> Floats:
        """The outputs that go with the input before the record."""
        first, record = len(self.form.entries) + len(self.form.direct), self.regression.record
        return record.y[0] + self.linear[first : first + record.outputs]

    @property
    def count(self) -> int:
        """Of the parameters. A delay of 0 is none."""
        has_delay = self.parameters[-1] > 0 and not self.form.guess.fixed_delay
        return len(self.parameters) - 1 + has_delay + self.span.shape[1]


class Regression:
    """Fits to one record, whose outputs' residuals count in proportion to `weights`."""

    def __init__(self, record: Record, past: Past, stable: bool, weights: Floats | None = None):
        self.record, self.past, self.stable = record, past, stable
        self.weights = np.ones(record.outputs) if weights is None else weights
        self.rows = float(record.known.sum())
        self.floor = NEGLIGIBLE**2 * float(record.y.var(axis=0) @ self.weights**2) * len(record)
        self._size = scipy.fft.next_fast_len(2 * len(record), real=True)
        self.u, self._y = record.u - record.input_before(past), record.y - record.y[0]
        self._u_spectrum, self._y_spectrum = self._spectrum(self.u), self._spectrum(self._y)

    def solve(self, guess: Guess) -> TimeFit:
        form = Form(guess, len(self.record), self.stable)
        return self._solved(form, form.start)

    def refine(self, guess: Guess, steps: int = 30, tolerance: float = 0.3) -> TimeFit:
        """`tolerance` is in units of log-likelihood."""
        form = Form(guess, len(self.record), self.stable)

        def judge(parameters: Floats) -> tuple[TimeFit, float]:
            fit = self._solved(form, parameters)
            return fit, self.rows / 2 * math.log(fit.squares + self.floor)

        def linearise(_: Floats, fit: TimeFit) -> tuple[Floats, Floats]:
            slopes = self.slopes(fit)
            return slopes - fit.span @ (fit.span.T @ slopes), fit.residual.ravel()

        start, bounds = form.start, (form.lower, form.upper)
        if form.is_share.any():  # alone first, or their being far off would throw the poles about
            low, high = (np.where(form.is_share, end, start) for end in bounds)
            start = descend(judge, linearise, start, (low, high), steps, tolerance)[0]
        return descend(judge, linearise, start, bounds, steps, tolerance)[1]

    def applied(self, fit: TimeFit) -> TimeFit:
        """A model of another record as it is, with the offsets and the past that suit this one."""
        form, kept = fit.form, len(fit.form.entries) + len(fit.form.direct)
        if (ratio := self.record.period / fit.period) != 1:
            form = form.slowed(ratio)
            searched = np.append(fit.parameters[:-1], fit.parameters[-1] / ratio)
            linear = fit.linear * np.where(np.arange(len(fit.linear)) < len(form.entries), ratio, 1)
            fit = replace(fit, form=form, parameters=searched, linear=linear)
        others = self._other_columns(form, self._kernels(form, fit.parameters))
        others = others[:, :, len(form.direct) :]
        fit = replace(fit, linear=np.append(fit.linear[:kept], np.zeros(others.shape[2])))
        target = self._rows(self.left(fit)[:, :, None])[:, 0]
        linear, span = least_squares(self._rows(others), target)
        residual = (target - span @ (span.T @ target)).reshape(self._y.shape)
        linear = np.append(fit.linear[:kept], linear)
        return TimeFit(self, form, fit.parameters, linear, residual, span)

    def covariance(self, fit: TimeFit) -> Floats:
        """Of all parameters, the linear ones last, for noise of the residual's own colour."""
        linear = self._rows(self._columns(fit.form, self._kernels(fit.form, fit.parameters)))
        slopes = np.hstack([self.slopes(fit), linear])
        power = noise_power(fit.residual) * fit.residual.size / (self.rows - fit.count)
        power = power * self.record.burstiness + self.floor / fit.residual.size
        # A pole that the data do not place is still taken to lie within a few times its own speed.
        # Else its being anywhere at all would swamp what they do show.
        reach = 3 * np.append(fit.form.scales[:-1], len(self.record))
        prior = np.eye(len(reach), slopes.shape[1]) * np.sqrt(power.max()) / reach[:, None]
        prior[fit.form.is_share | (fit.form.lower == fit.form.upper)] = 0
        inverse = inverse_of_information(np.vstack([slopes, prior]))
        solver = (slopes @ inverse).reshape(*self._y.shape, -1)
        spread = coloured(solver, power).reshape(slopes.shape)
        spread = np.vstack([spread, np.sqrt(power.max()) * prior @ inverse])
        covariance = spread.T @ spread
        for output, y in enumerate(self.record.y.T):
            # While a coarse sensor stays at one reading, its error stays too, and does not show.
            changes = np.abs(np.diff(y, prepend=np.inf))
            runs = np.add.reduceat(solver[:, output], np.flatnonzero(changes))
            if len(runs) < 0.7 * len(y) and len(self.record.whitening[output]) == 1:
                step = np.median(changes[changes > 0]) * self.weights[output]
                covariance = covariance + step**2 / 12 * runs.T @ runs
        return np.asarray(covariance)

    def slopes(self, fit: TimeFit) -> Floats:
        """Of the model's weighed output, by each parameter that is not linear."""
        form, here = fit.form, self.left(fit)
        columns = np.zeros((*here.shape, len(fit.parameters)))
        for index in np.flatnonzero(form.lower < form.upper):
            moved, step = fit.parameters.copy(), _STEP * form.scales[index]
            moved[index] += step
            columns[:, :, index] = (here - self.left(fit, moved)) / step
        return self._rows(columns)

    def left(self, fit: TimeFit, parameters: Floats | None = None) -> Floats:
        """The residual before it is weighed, also for other `parameters` with the same linear ones."""
        form = fit.form
        kernels = self._kernels(form, fit.parameters if parameters is None else parameters)
        pulses = self._spectrum(kernels.pulse @ form.input_matrices(fit.linear)[0])
        forced = self._signal((pulses * self._u_spectrum[:, None]).sum(axis=2))
        others = self._other_columns(form, kernels) @ fit.linear[len(form.entries) :]
        return self._target(kernels) - forced - others

    def filtered(self, fit: TimeFit, signals: Floats) -> Floats:
        """`signals`, as (samples, outputs, any), treated as an error in the output is."""
        kernels = self._kernels(fit.form, fit.parameters)
        whole = replace(self.record, known=np.ones(self._y.shape))
        return whole.weighed(self._corrected(signals, kernels))

    def relocated(self, guess: Guess) -> Complexes:
        """The discrete poles of one round of Steiglitz and McBride's iteration, for one output."""
        form = Form(guess, len(self.record), stable=True)
        kernels = self._kernels(form, form.start)
        on_y = self._spectrum(_delayed(kernels.free, 1)) * self._y_spectrum[:, None]
        columns = [self._signal(on_y), self._columns(form, kernels), kernels.free]
        both = self._rows(np.concatenate([*columns, self._y[:, :, None]], axis=2))
        gain = least_squares(both[:, :-1], both[:, -1])[0][: form.order]
        a, c = form.matrices(form.start)
        return np.linalg.eigvals(flows(a, 1.0)[0] + np.outer(gain, c[0]))

    def _solved(self, form: Form, parameters: Floats) -> TimeFit:
        kernels = self._kernels(form, parameters)
        target = self._target(kernels)[:, :, None]
        both = self._rows(np.concatenate([self._columns(form, kernels), target], axis=2))
        if not np.isfinite(both).all():
            nothing = np.full(self._y.shape, np.inf)
            return TimeFit(self, form, parameters, np.zeros(both.shape[1] - 1), nothing, both)
        linear, span = least_squares(both[:, :-1], both[:, -1])
        residual = both[:, -1] - span @ (span.T @ both[:, -1])
        return TimeFit(self, form, parameters, linear, residual.reshape(self._y.shape), span)

    def _kernels(self, form: Form, parameters: Floats) -> _Kernels:
        (a, c), count = form.matrices(parameters), len(self.record)
        whole, share = divmod(max(parameters[-1] + self.record.io_delay, 0.0), 1.0)
        transition, full = flows(a, 1.0)
        late = flows(a, 1 - share)[1] if share else full
        gain = None if self.stable else _least_correction(transition, c, count)
        free = _powers(c, transition if gain is None else transition - gain @ c, count)
        flat = free.reshape(-1, form.order)
        pulse = (flat @ late).reshape(free.shape)
        pulse[1:] += (flat @ (full - late)).reshape(free.shape)[:-1]
        correction = None if gain is None else self._spectrum(_delayed(free @ gain, 1))
        return _Kernels(free, _delayed(pulse, int(whole) + 1), correction, int(whole) + 1)

    def _columns(self, form: Form, kernels: _Kernels) -> Floats:
        states, sources = np.array(form.entries, int).reshape(-1, 2).T
        pulses = self._spectrum(kernels.pulse[:, :, states])
        forced = self._signal(pulses * self._u_spectrum[:, None, sources])
        return np.concatenate([forced, self._other_columns(form, kernels)], axis=2)

    def _other_columns(self, form: Form, kernels: _Kernels) -> Floats:
        count, outputs = self._y.shape
        plain = np.zeros((count, outputs, len(form.direct) + outputs))
        for place, (output, source) in enumerate(form.direct):
            plain[:, output, place] = _delayed(self.u[:, source], kernels.lag)
        plain[:, :, len(form.direct) :] = np.eye(outputs)
        plain = self._corrected(plain, kernels)
        if self.past != "free":
            return plain
        loads = np.cumsum(kernels.pulse[:, :, form.drifting], axis=0)
        return np.concatenate([plain, kernels.free, loads], axis=2)

    def _target(self, kernels: _Kernels) -> Floats:
        return self._corrected(self._y[:, :, None], kernels)[:, :, 0]

    def _corrected(self, signals: Floats, kernels: _Kernels) -> Floats:
        if kernels.correction is None:
            return signals
        return signals - self._signal(kernels.correction @ self._spectrum(signals))

    def _rows(self, signals: Floats) -> Floats:
        weighed = self.record.weighed(signals) * self.weights[:, None]
        return weighed.reshape(-1, signals.shape[2])

    def _spectrum(self, signals: Floats) -> np.ndarray:
        return np.fft.rfft(signals, self._size, axis=0)

    def _signal(self, spectrum: np.ndarray) -> Floats:
        return np.fft.irfft(spectrum, self._size, axis=0)[: len(self.record)]


def least_squares(columns: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The solution, and an orthonormal basis of the columns."""
    sizes = np.sqrt(np.einsum("ij,ij->j", columns, columns)) + np.finfo(float).tiny
    left, values, right = np.linalg.svd(columns / sizes, full_matrices=False)
    rank = int((values > 1e-11 * values[0]).sum())
    return (target @ left[:, :rank] / values[:rank]) @ right[:rank] / sizes, left[:, :rank]


def _powers(c: Floats, transition: Floats, count: int) -> Floats:
    """c·transitionᵏ for each sample k."""
    rows, done = np.empty((count * len(c), c.shape[1])), len(c)
    rows[:done] = c
    while done < len(rows):
        more = min(done, len(rows) - done)
        rows[done : done + more] = rows[:more] @ transition
        # What has decayed this far would go on into denormal numbers, which are slow.
        transition = transition @ transition
        transition[np.abs(transition) < 1e-100] = 0
        done += more
    return rows.reshape(count, *c.shape)


def _delayed(signals: Floats, samples: int) -> Floats:
    later = np.zeros_like(signals)
    later[samples:] = signals[: max(len(signals) - samples, 0)]
    return later


def _least_correction(transition: Floats, c: Floats, count: int) -> Floats | None:
    """The observer's gain that mirrors each growing pole into the unit circle, and moves no other."""
    slack = 1 + 1 / count  # a pole that hardly grows over the record needs none
    values, vectors = np.linalg.eig(transition / slack)
    if not (grows := np.abs(values) > 1).any():
        return None
    values, vectors = values[grows], vectors[:, grows]
    seen = c @ vectors
    information = seen.conj().T @ seen / (np.outer(values.conj(), values) - 1)
    spread = (vectors @ np.linalg.pinv(information) @ vectors.conj().T).real
    return np.asarray(transition @ spread @ c.T @ np.linalg.inv(np.eye(len(c)) + c @ spread @ c.T))
