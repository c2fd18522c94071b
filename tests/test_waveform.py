import mpmath as mp
import numpy as np
import pytest

from forerun.controllers.generator import build_generator, generate
from forerun.native import compiled
from forerun.waveform import Segment, Term, Waveform


@compiled
def generated(generator, t, channel):
    return generate(generator, t)[channel]


def random_waveform(rng):
    def term():
        coefficients = rng.normal(size=(2, rng.integers(1, 5), 2)) @ [1, 1j]
        return Term(coefficients, complex(*rng.normal(size=2)), rng.normal(), rng.uniform(0.5, 2))

    starts = np.cumsum(rng.uniform(0.1, 1, 5))
    return Waveform.of([Segment(s, [term() for _ in range(rng.integers(0, 4))]) for s in starts], 2)


@pytest.mark.parametrize("seed", range(5))
def test_derivatives_are_mpmaths_both_offline_and_in_the_tick(seed):
    rng = np.random.default_rng(seed)
    waveform = random_waveform(rng)
    stack = waveform.with_derivatives(3)
    generator = build_generator(stack)
    for t in rng.uniform(-0.5, 5, 12):
        begun = [segment.terms for segment in waveform.segments() if segment.start <= t]

        def second_channel(x, terms=begun[-1] if begun else []):
            return mp.re(
                sum(
                    mp.exp(r * (x - o)) * np.polyval(c[1, ::-1].astype(object), (x - o) / s)
                    for c, r, o, s in terms
                )
            )

        expected = [float(mp.diff(second_channel, t, order)) for order in range(4)]
        assert stack(np.array([t]))[0, 1::2] == pytest.approx(expected, rel=1e-10, abs=1e-12)
        assert [generated(generator, t, c) for c in (1, 3, 5, 7)] == pytest.approx(
            expected, rel=1e-10, abs=1e-12
        )
