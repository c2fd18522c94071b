import numpy as np
import pytest
from matplotlib.figure import Figure

from forerun.views.figures.signals import draw_trace
from forerun.views.figures.thinning import Thinner


def thinned(ticks, values, intervals, pieces=1):
    thinner = Thinner(ticks[0], ticks[-1], intervals)
    for rows in np.array_split(np.arange(len(ticks)), pieces):
        thinner.add(ticks[rows], ticks[rows] * 0.5, values[rows])
    return thinner.trace()


@pytest.mark.parametrize("seed", range(5))
def test_each_interval_keeps_its_extremes_at_their_own_times_however_the_samples_arrive(seed):
    random = np.random.default_rng(seed)
    ticks, values = np.arange(-300, 700), random.normal(size=1000)
    trace = thinned(ticks, values, 50, pieces=random.integers(1, 90))
    blocks = values.reshape(50, 20)
    rows = np.sort([blocks.argmin(1), blocks.argmax(1)], axis=0).T + 20 * np.arange(50)[:, None]
    np.testing.assert_array_equal(trace.values, values[rows.ravel()])
    np.testing.assert_array_equal(trace.t, ticks[rows.ravel()] * 0.5)


def test_a_short_signal_is_kept_whole():
    values = np.array([3.0, 1, 4, 1, 5])
    np.testing.assert_array_equal(thinned(np.arange(5), values, 2000).values, values)


def test_missed_ticks_and_stale_readings_break_the_line():
    trace = thinned(np.array([0, 1, 3, 4, 5]), np.array([1, 2, 3, np.nan, 5]), 2000)
    pieces = "".join("|" if np.isnan(value) else f"{value:g}" for value in trace.values)
    assert [piece for piece in pieces.split("|") if piece] == ["12", "3", "5"]


def test_a_sample_between_two_gaps_is_drawn_as_a_dot():
    axes = Figure().subplots()
    draw_trace(axes, thinned(np.array([0, 1, 4, 7, 8]), np.arange(5.0), 2000), color="black")
    assert axes.lines[1].get_xydata().tolist() == [[2.0, 2.0]]
