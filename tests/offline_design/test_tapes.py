import numpy as np
import pytest

from forerun.offline_design.tapes import first_significant, played_rows
from forerun.plan import Tape
from forerun.waveform import Waveform

ROWS = np.array([[1.0], [2.0], [3.0]])


@pytest.mark.parametrize(
    ("ending", "after"),
    [
        ({}, [0, 0, 0, 0]),
        ({"cycle_rows": 2}, [2, 3, 2, 3]),
        ({"cycle_rows": 2, "cycle_rise": [10.0]}, [12, 13, 22, 23]),
        ({"tail": Waveform.constant(np.array([7.0]), start=0.25)}, [0, 7, 7, 7]),
    ],
)
def test_a_tape_is_zero_then_its_rows_then_its_ending(ending, after):
    index = np.arange(-3, 6)
    played = played_rows(Tape(ROWS, -1, **ending), index, 0.1 * index)
    assert played[:, 0].tolist() == [0, 0, 1, 2, 3, *after]


def test_faint_first_rows_are_judged_against_the_peak_of_all_inputs():
    inputs = np.array([[1e-13, 0], [0, -1e-9], [1e-3, 0], [0, 1]])
    assert first_significant(inputs) == 1
    assert first_significant(inputs, share=1e-6) == 2
    assert first_significant(0 * inputs) == 4
