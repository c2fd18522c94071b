from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from forerun.files.models import read_model


def test_identify_is_told_the_decimal_mark(cli):
    # Every number looks like 1,234, which might be a thousand and more.
    u = np.random.default_rng(0).uniform(2, 9, 2000).round(3)
    y = scipy.signal.lfilter([0, 0.5], [1, -0.5], u, zi=[5.0])[0]
    rows = "".join(f"{a:.3f}\t{b:.3f}\n" for a, b in zip(u, y, strict=True))
    Path("id.csv").write_text("u\ty\n" + rows.replace(".", ","), encoding="utf-8")
    arguments = ("identify", "id.csv", "--order", "1", "--zeros", "0", "--delay", "0")
    assert "decimal" in cli.json(*arguments, status=2)["error"]
    cli.json(*arguments, "--decimal", ",", "-o", "model.json")
    assert read_model(Path("model.json")).system.poles == pytest.approx([np.log(0.5)], rel=1e-2)
