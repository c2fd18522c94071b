"""A causal inverse as a filter on the reference's differences, in which round-off cannot drift.

An exact inverse has a huge gain at high frequencies. Fed the reference itself, it would turn the
rounding of a constant into a constant input, which an integrating plant adds up for ever. Fed
differences, which are exactly 0 at rest, it has nothing to round.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Floats
from forerun.offline_design.squaring.least_energy import (
    MOST_INTEGRATORS,
    integrators,
    series_solution,
)
from forerun.plant import StateSpace

# Enough for the level and the speed, which a rigid body follows without any input.
_LOOP_TERMS = 2


@dataclass(frozen=True)
class DifferenceFilter:
    """e(k) = a·e(k − 1) + Σ b[j]·∇ʲw(k) and u(k) = c·e(k) + Σ d[j]·∇ʲw(k), with ∇ = 1 − 1/z."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @classmethod
    def around(
        cls, closed: Floats, gain: Floats, states: Floats, inputs: Floats
    ) -> "DifferenceFilter":
        """The filter whose state is a loop's distance from its steady state Σ states[j]·∇ʲw."""
        return cls._driven_by(-states.sum(axis=0), closed, gain, inputs)

    @classmethod
    def of_loop(
        cls, a: Floats, b: Floats, forced: Floats, gain: Floats, direct: Floats
    ) -> "DifferenceFilter":
        """The loop x' = a·x + b·u + forced·w, u = direct·w − gain·x.

        Its steady state is found with the loop left open, where the gain cannot round a away.
        """
        n, inputs = b.shape
        now = np.block([[np.eye(n), 0 * b], [gain, np.eye(inputs)]])
        delayed = np.pad(-np.hstack([a, b]), ((0, inputs), (0, 0)))
        known = np.array([np.vstack([forced, direct]), np.vstack([-forced, 0 * direct])])
        series = series_solution(now, delayed, known, _LOOP_TERMS).real
        states, results = series[:, :n], series[:, n:]
        return cls._driven_by(-a @ states[-1] - b @ results[-1], a - b @ gain, gain, results)

    @classmethod
    def _driven_by(
        cls, kick: Floats, closed: Floats, gain: Floats, inputs: Floats
    ) -> "DifferenceFilter":
        """By the first difference that the steady input Σ inputs[j]·∇ʲw leaves out."""
        b = np.pad(kick[None], ((len(inputs), 0), (0, 0), (0, 0)))
        return cls(closed, b, -gain, np.concatenate([inputs, 0 * inputs[:1]]))

    def after(self, taps: Floats) -> "DifferenceFilter":
        """With the FIR filter Σ taps[i]/zⁱ before it."""
        b, d = (np.zeros((len(x) + len(taps) - 1, *x.shape[1:])) for x in (self.b, self.d))
        for j in range(len(taps)):
            term = (-1) ** j * sum(math.comb(i, j) * tap for i, tap in enumerate(taps))
            b[j : j + len(self.b)] += self.b @ term
            d[j : j + len(self.d)] += self.d @ term
        return replace(self, b=b, d=d)

    def scaled(self, results: Floats, sources: Floats) -> "DifferenceFilter":
        """The filter results·F/sources, for a matrix `results` and a vector `sources`."""
        return replace(self, b=self.b / sources, c=results @ self.c, d=results @ self.d / sources)

    def expanded(self, terms: int) -> "DifferenceFilter":
        """The same, with no difference below the `terms`-th driving its states."""
        more = ((0, max(terms + 1 - len(self.b), 0)), (0, 0), (0, 0))
        b, d = np.pad(self.b, more), np.pad(self.d, more)
        for j in range(terms):
            steady = np.linalg.solve(np.eye(len(self.a)) - self.a, b[j])
            b[j + 1] -= self.a @ steady
            b[j], d[j] = 0, d[j] + self.c @ steady
        return replace(self, b=b, d=d)

    def realised(self) -> tuple[Floats, StateSpace]:
        """FIR taps that take a difference, and the system that follows them."""
        counts = integrators(self.expanded(MOST_INTEGRATORS + 1).d)
        taken = max(min(counts), 1)
        own = self.expanded(max(*counts, 1))
        d = own.d.copy()
        for source, count in enumerate(counts):
            d[:count, :, source] = 0
        # The states are e, and the differences of the tick before. `differences` has those of
        # this tick, from those states and the input; a level is the sum of its changes.
        kept = [0] * (min(counts) == 0) + list(range(taken, len(d) - 1))
        differences = np.zeros((len(d), len(kept) + 1))
        differences[taken:, -1] = 1
        for state, j in enumerate(kept):
            if j:
                differences[j + 1 :, state] = -1
            else:
                differences[0, [state, -1]] = 1
        n, sources = len(own.a), d.shape[2]
        spread = np.pad(np.kron(differences, np.eye(sources)), ((0, 0), (n, 0)))
        states = np.hstack(list(own.b)) @ spread
        states[:, :n] = own.a
        result = own.c @ states + np.hstack(list(d)) @ spread
        memory = spread.reshape(len(d), sources, -1)[kept].reshape(-1, spread.shape[1])
        following = np.vstack([states, memory])
        order = len(following)
        system = StateSpace(
            following[:, :order], following[:, order:], result[:, :order], result[:, order:]
        )
        return np.poly(np.ones(taken)), system
