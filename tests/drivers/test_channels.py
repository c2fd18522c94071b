import math

import numpy as np
import pytest
from pydantic import ValidationError

from forerun.drivers import channels
from forerun.drivers.channels import UNBOUNDED, ChannelTable
from forerun.errors import InputError


def test_a_negative_scale_swaps_the_ends_of_a_range():
    tables = [ChannelTable(scale=2, offset=1), ChannelTable(scale=-0.5), ChannelTable(scale=-1)]
    ranges = channels.si_ranges(tables, [(-10, 10), (0, 10), UNBOUNDED])
    assert ranges.tolist() == [[-19, -5, -math.inf], [21, 0, math.inf]]


def test_a_scale_of_zero_is_refused():
    with pytest.raises(ValidationError, match="cannot be 0"):
        ChannelTable(scale=0)


def test_a_wrong_count_names_both_numbers():
    channels.check_count("inputs", [1, 2], 2)
    with pytest.raises(InputError, match=r"outputs lists 1 channel\(s\), but the plant has 2"):
        channels.check_count("outputs", [1], 2)


def test_compiled_conversions_invert_each_other_and_stay_in_range():
    rng = np.random.default_rng(0)
    tables = [ChannelTable(scale=s, offset=o) for s, o in rng.normal(size=(50, 2))]
    scaling = channels.build_scaling(tables)
    for index, (table, raw) in enumerate(zip(tables, rng.uniform(-10, 10, 50), strict=True)):
        si = channels.to_si(scaling, index, raw)
        assert si == table.scale * raw + table.offset
        assert channels.to_raw(scaling, index, si, -10.0, 10.0) == pytest.approx(raw, abs=1e-12)
        assert channels.to_raw(scaling, index, table.to_si(10.1), -10.0, 10.0) == 10
