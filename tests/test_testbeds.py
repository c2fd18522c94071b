"""The two testbeds against their papers' figures, recomputed with 60 digits."""

import numpy as np
import pytest

import forerun


def test_the_stage_errs_by_4_74_nm_between_samples():
    result = forerun.simulate("stage")
    assert result.max_intersample_error == pytest.approx(4.739e-9, rel=0.01)
    assert result.max_error == pytest.approx(1.5969e-9, rel=1e-3)
    at_frames = result.signals.error[result.signals.tick % 8 == 0]
    assert np.abs(at_frames).max() < 1e-13


@pytest.mark.parametrize(("method", "column"), [("multirate", 6), ("stable-inversion", 5)])
@pytest.mark.parametrize("preactuation", ["auto", "0.32 s"])
def test_the_stage_input_is_the_exact_one(shared, method, column, preactuation):
    exact = np.loadtxt(shared / "reference" / "stage_reference.csv", delimiter=",", skiprows=1)
    overrides = {"feedforward.method": method, "feedforward.preactuation": preactuation}
    signals = forerun.simulate("stage", overrides=overrides).signals
    rows = exact[signals.tick + 800]
    assert np.abs(signals.u[:, 0] - rows[:, column]).max() < 1e-9
    assert np.abs(signals.r[:, 0] - rows[:, 1]).max() < 1e-17
    assert np.abs(exact[: signals.tick[0] + 800, column]).max(initial=0) < 1e-11


def test_truncated_preactuation_leaves_the_known_drift():
    result = forerun.simulate("stage", overrides={"feedforward.preactuation": "42.8 ms"})
    assert result.signals.tick[0] == -107
    assert result.max_error == pytest.approx(8.393273e-6, rel=1e-5)
    on_r = {"feedforward.preactuation": "42.8 ms", "feedback.error": "reference"}
    assert forerun.simulate("stage", overrides=on_r).max_error == pytest.approx(2.394e-6, rel=1e-3)


def test_sampling_in_mid_period_takes_back_the_holds_delay():
    overrides = {"feedforward.method": "stable-inversion", "feedforward.centre_hold": True}
    result = forerun.simulate("stage", overrides=overrides)
    assert result.max_error == pytest.approx(0.0643895e-6, rel=1e-5)


def test_the_stage_has_the_papers_margins():
    margins = forerun.design("stage").findings["margins"]
    assert margins["gain_margin_db"] == pytest.approx(14.20027, abs=1e-3)
    assert margins["gain_margin_hz"] == pytest.approx(9.99982, rel=1e-4)
    assert margins["phase_margin_deg"] == pytest.approx(37.19883, abs=1e-3)
    assert margins["crossover_hz"] == pytest.approx(2.799845, rel=1e-4)
    assert margins["lower_gain_margin_db"] == pytest.approx(-22.0, abs=0.05)
    assert margins["spectral_radius"] == pytest.approx(0.9978259072, abs=1e-9)
    assert margins["peak_sensitivity"] == pytest.approx(1.77634, rel=1e-3)


def test_compare_prints_the_stage_papers_table(cli):
    printed = {"none": 1590, "npzi": 1020, "zmetc": 1360, "zpetc": 658}
    printed |= {"stable-inversion": 20.0, "multirate": 0.00475}
    methods = cli.json("compare", "stage")["methods"]
    for method, micrometres in printed.items():
        assert methods[method]["max_intersample_error"] == pytest.approx(
            micrometres * 1e-6, rel=0.01
        )
    assert "periodic" in methods["periodic-fir"]["refused"]


def test_the_analog_rig_has_the_papers_weights():
    weights = forerun.design("analog-rig").findings["weights"]
    assert weights == pytest.approx([1.0042, 0.268083, 0.085371, 0.015913, 0.002966], abs=1e-6)


@pytest.mark.parametrize(
    ("omega", "method", "order", "expected"),
    [
        (1, "cai", None, 0.001617),
        (1, "eai", 3, 3.885e-4),
        (1, "eai", 4, 3.778e-4),
        (2, "cai", None, 0.2247),
        (2, "eai", 3, 0.03468),
        (2, "eai", 4, 0.01104),
    ],
)
def test_the_analog_rig_has_the_recomputed_error_integrals(omega, method, order, expected):
    overrides = {
        "reference.omegas": [omega],
        "feedforward.method": method,
        "feedforward.order": order,
    }
    error = forerun.simulate("analog-rig", overrides=overrides).signals.error[-3000:]
    assert (error**2).sum() * 0.01 == pytest.approx(expected, rel=0.05)


def test_the_realistic_stage_is_limited_by_its_mismatch():
    result = forerun.simulate("stage-realistic")
    # A gain that is 2% off misses a 1.6 mm move by 32 µm, before the slow feedback can help.
    assert 16e-6 < result.max_error < 64e-6
    counts = result.signals.y / 1e-9
    assert np.abs(counts - np.rint(counts)).max() < 1e-6
