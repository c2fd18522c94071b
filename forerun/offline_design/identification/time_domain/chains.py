"""A model as a chain of first- and second-order sections for each output.

The inputs may enter every state of a chain. Entering at its first k states makes a numerator with
k coefficients, so all zeros and gains are linear parameters, and only poles and delay are searched.
An output may also read the states of the chains before its own, and so share their poles.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from forerun.arrays import Complexes, Floats
from forerun.offline_design.roots import real_factors
from forerun.plant import Plant, Roots, StateSpace

# In radians a sample: a faster pole is no different from a delay.
FASTEST = 8.0
# In radians over the whole record: a stable pole is no slower than this.
SLOWEST = 1e-3


@dataclass(frozen=True, eq=False)
class Chain:
    """One output's own part of a model.

    Attributes:
        poles: In radians a sample, without the integrators.
        terms: For each input, how many coefficients its numerator has.
        shares: Whether its output also reads the states of the earlier chains.
        is_real: Whether its poles stay real.
    """

    poles: Complexes
    integrators: int
    terms: tuple[int, ...]
    shares: bool = False
    is_real: bool = False

    @property
    def order(self) -> int:
        return len(self.poles) + self.integrators


class Guess(NamedTuple):
    """A model short of its linear parameters. The delay is the plant's own, in samples."""

    chains: tuple[Chain, ...]
    delay: float
    fixed_delay: bool = False


class Form:
    """The parameters that are searched: entries of A and of C, and last the delay.

    Attributes:
        start, lower, upper: Those of the guess, and their bounds.
        scales: The size of a change that matters in each.
        is_share: Which are in C. They start from 0.
        entries: The state and the input of each linear parameter in B.
        direct: The output and the input of each in D.
        drifting: For each chain with an integrator, the state at which a steady load enters.
    """

    def __init__(self, guess: Guess, samples: int, stable: bool) -> None:
        self.guess, self._pace = guess, 1.0
        self.order = n = sum(chain.order for chain in guess.chains)
        # A above C. A parameter stands in it with its sign changed.
        self._table = np.zeros((n + len(guess.chains), n))
        self._sections: list[list[tuple[int, int, float]]] = []
        self.entries: list[tuple[int, int]] = []
        self.direct: list[tuple[int, int]] = []
        self.drifting: list[int] = []
        fitted: list[tuple[int, int, float, float, float, float]] = []
        first, slowest = 0, SLOWEST / samples
        for output, chain in enumerate(guess.chains):
            singly = [np.array([1.0, -pole.real]) for pole in sorted(chain.poles, key=abs)]
            factors = singly if chain.is_real else real_factors(chain.poles)
            factors.sort(key=lambda factor: abs(factor[-1]) ** (1 / (len(factor) - 1)))
            state, sections = first, []
            for place, factor in enumerate([np.array([1.0, 0])] * chain.integrators + factors):
                size = len(factor) - 1
                speed, last = max(abs(factor[-1]) ** (1 / size), 3 / samples), state + size - 1
                sections.append((state, size, speed))
                least = slowest if stable else -FASTEST
                if place >= chain.integrators:
                    fitted.append((last, last, factor[1], least, size * FASTEST, speed))
                if size == 2:
                    self._table[last, state] = speed
                    most = FASTEST**2 / speed
                    least = slowest**2 / speed if stable else -most
                    fitted.append((state, last, factor[2] / speed, least, most, speed))
                state += size
                self._table[state if state < first + chain.order else n + output, last] = speed
            if chain.shares:
                scale = np.abs(self._table[n:]).max()
                fitted += [(n + output, i, 0.0, -np.inf, np.inf, scale) for i in range(first)]
            for source, terms in enumerate(chain.terms):
                self.entries += [(first + k, source) for k in range(min(terms, chain.order))]
                self.direct += [(output, source)] * (terms > chain.order)
            self.drifting += [first] * bool(chain.integrators)
            self._sections.append(sections)
            first += chain.order
        columns = np.array(fitted).reshape(-1, 6).T
        self._places = tuple(columns[:2].astype(int))
        ends = (guess.delay, guess.delay) if guess.fixed_delay else (0.0, 0.9 * samples)
        self.lower, self.upper = np.append(columns[3], ends[0]), np.append(columns[4], ends[1])
        self.start = np.clip(np.append(columns[2], guess.delay), self.lower, self.upper)
        self.is_share = np.append(columns[0] >= n, False)
        self.scales = np.append(columns[5], 1.0)

    def matrices(self, parameters: Floats) -> tuple[Floats, Floats]:
        """A and C."""
        table = self._table.copy()
        table[self._places] = -parameters[:-1]
        return self._pace * table[: self.order], table[self.order :]

    def slowed(self, ratio: float) -> "Form":
        """The same parameters of A and C, for samples that are `ratio` times as far apart."""
        other = copy.copy(self)
        other._pace *= ratio
        return other

    def at(self, parameters: Floats) -> Guess:
        a, chains = self.matrices(parameters)[0], []
        for chain, sections in zip(self.guess.chains, self._sections, strict=True):
            blocks = [a[i : i + size, i : i + size] for i, size, _ in sections[chain.integrators :]]
            poles = np.concatenate([np.zeros(0, complex), *map(np.linalg.eigvals, blocks)])
            chains.append(replace(chain, poles=poles))
        return Guess(tuple(chains), float(parameters[-1]), self.guess.fixed_delay)

    def input_matrices(self, linear: Floats) -> tuple[Floats, Floats]:
        """B and D, from the first of the linear parameters."""
        chains, count = self.guess.chains, len(self.entries)
        b, d = (np.zeros((rows, len(chains[0].terms))) for rows in (self.order, len(chains)))
        for place, value in zip(self.entries, linear, strict=False):
            b[place] = value
        for place, value in zip(self.direct, linear[count:], strict=False):
            d[place] = value
        return b, d

    def plant(self, parameters: Floats, linear: Floats, period: float) -> Plant:
        """In seconds. With one input and one output, as roots."""
        (a, c), (b, d) = self.matrices(parameters), self.input_matrices(linear)
        delay = max(float(parameters[-1]), 0.0) * period
        if d.shape != (1, 1):
            return Plant(StateSpace(a / period, b / period, c, d), delay)
        # What enters a section passes by the ones before it, whose poles so become its zeros.
        above: Floats = np.zeros(1)
        passed: Floats = np.ones(1)
        sections = self._sections[0]
        onward = float(np.prod([speed**size for _, size, speed in sections]))
        for state, size, speed in sections:
            own = [b[state, 0]] if size == 1 else [b[state + 1, 0] / speed, b[state, 0]]
            above = np.polyadd(above, onward * np.convolve(passed, own))
            passed = np.convolve(passed, np.poly(a[state : state + size, state : state + size]))
            onward /= speed**size
        above = np.trim_zeros(np.polyadd(above, d[0, 0] * passed), "f")
        chain = self.at(parameters).chains[0]
        poles = np.append(np.zeros(chain.integrators), chain.poles)
        leading = above[0] if len(above) else 0.0
        leading /= period ** (len(poles) - len(above) + 1)
        return Plant(Roots(np.roots(above) / period, poles / period, float(leading)), delay)


def flows(a: Floats, time: float) -> tuple[Floats, Floats]:
    """exp(a·time), and its integral from 0."""
    n = len(a)
    joint = np.zeros((2 * n, 2 * n))
    joint[:n, :n], joint[:n, n:] = a * time, np.eye(n) * time
    flow = scipy.linalg.expm(joint)
    return flow[:n, :n], flow[:n, n:]
