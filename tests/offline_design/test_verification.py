import numpy as np
import pytest

from forerun.errors import DesignError
from forerun.offline_design.verification import verify_tracking
from forerun.plant import StateSpace


def test_an_input_that_is_not_a_number_is_refused():
    lag = StateSpace([[0.5]], [[1.0]], [[1.0]], [[0.0]])
    with pytest.raises(DesignError, match="failed its own check"):
        verify_tracking(lag, np.full((10, 1), np.nan), np.ones((10, 1)))
