import numpy as np
import pytest

from forerun.offline_design.roots import slowest_first, written_zero


@pytest.mark.parametrize(
    ("zero", "text"),
    [(-1 + 0j, "z = -1"), (0.6 - 0.8j, "z = 0.6 ± 0.8j"), (np.exp(0.5j * np.pi), "z = 0 ± 1j")],
)
def test_a_zero_is_written_as_its_pair_and_without_rounding_noise(zero, text):
    assert written_zero(zero) == text


def test_sorting_by_speed_keeps_conjugates_together():
    roots = np.array([5, -9, 3 + 4j, 3 - 4j, -3 + 4j, -3 - 4j, 1])
    assert slowest_first(roots).tolist() == [1, 5, 3 + 4j, 3 - 4j, -3 + 4j, -3 - 4j, -9]
