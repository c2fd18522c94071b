"""Workbooks, universal files, logs with several rates, and the files of real instruments."""

import logging
from pathlib import Path

import nptdms
import numpy as np
import openpyxl
import pytest
import pyuff
import scipy.io
from scipy.io.matlab import MatlabObject

import forerun
from forerun.errors import InputError
from forerun.files.models import read_model
from forerun.files.tables import read_table

FAST, SLOW = np.arange(9) * 0.001, np.arange(3) * 0.004


def write_workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save("data.xlsx")
    return Path("data.xlsx")


def write_universal(*records, binary=0):
    for name, kind, x, data, keys in records:
        fields = pyuff.prepare_58(
            binary=binary,
            func_type=kind,
            rsp_ent_name=name,
            rsp_node=1,
            rsp_dir=1,
            ref_node=1,
            ref_dir=1,
            x=x,
            data=data,
            abscissa_spacing=1,
            abscissa_spec_data_type=17 if kind == 1 else 18,
            ordinate_spec_data_type=8,
            orddenom_spec_data_type=0,
            **keys,
        )
        pyuff.UFF("data.uff").write_sets(fields, "add")
    return Path("data.uff")


def two_rates_in_tdms(stamped):
    channels = []
    for group, name, times in (("fast", "u", FAST), ("slow", "y", SLOW)):
        clock = {} if stamped else {"wf_increment": times[1]}
        channels.append(nptdms.ChannelObject(group, name, 2 * times, clock))
        channels += [nptdms.ChannelObject(group, "time", times)] * stamped
    with nptdms.TdmsWriter("data.tdms") as writer:
        writer.write_segment(channels)
    return Path("data.tdms")


def two_rates_in_controldesk():
    def structs(*rows):
        return np.array([list(rows)], dtype=[("Name", "O"), ("Data", "O"), ("Raster", "O")])

    x = structs(("", FAST, "host"), ("", SLOW, "slow"))
    y = structs(("u", 2 * FAST, "host"), ("y", 2 * SLOW, "slow"))
    scipy.io.savemat("data.mat", {"run": {"X": x, "Y": y}})
    return Path("data.mat")


def two_rates_in_simulink():
    logs = {"u": FAST, "y": SLOW}
    logs = {n: {"time": t, "signals": {"values": 2 * t, "label": ""}} for n, t in logs.items()}
    scipy.io.savemat("data.mat", logs | {"tout": FAST})
    return Path("data.mat")


TWO_RATES = {
    "tdms waveforms": lambda: two_rates_in_tdms(False),
    "tdms times": lambda: two_rates_in_tdms(True),
    "controldesk": two_rates_in_controldesk,
    "simulink": two_rates_in_simulink,
    "uff": lambda: write_universal(("u", 1, FAST, 2 * FAST, {}), ("y", 1, SLOW, 2 * SLOW, {})),
    "sheets": lambda: write_workbook(
        about=[["Run 5"], ["gain", 3]],
        fast=[("t", "u"), *zip(FAST, 2 * FAST, strict=True)],
        slow=[("t", "y"), *zip(SLOW, 2 * SLOW, strict=True)],
    ),
}


@pytest.mark.parametrize("kind", TWO_RATES)
def test_columns_keep_their_own_times(kind):
    table = read_table(TWO_RATES[kind]())
    assert table.names == ("u", "y")
    assert np.array(table.series(["y"])[1][:, 0]) == pytest.approx(2 * SLOW)
    assert table.timed(1)[0] == pytest.approx(SLOW)
    times, both = table.series()
    assert times == pytest.approx(FAST)
    assert both == pytest.approx(np.column_stack([2 * FAST, 2 * FAST]))


@pytest.mark.parametrize(
    "rows",
    [
        [("Time (ms)", "u [mV]"), (0, 500), (0.4, -1250.5), (0.8, 1)],
        [
            (),
            (None, "Run 5"),
            (None, "t", "u"),
            (None, 0, 0.5),
            (None, 4e-4, -1.2505),
            (None, 8e-4, 0.001),
            (None, None, None),
        ],
        [("t", "u"), ("0", "0,5"), ("0,0004", "-1,2505"), ("0,0008", "0,001")],
    ],
)
def test_a_sheet_is_laid_out_as_freely_as_text(rows):
    table = read_table(write_workbook(cover=[["Notes"]], data=rows))
    assert table.period() == 0.0004
    assert table.signals().tolist() == [[0.5], [-1.2505], [0.001]]


def test_a_formula_without_a_saved_value_is_refused():
    path = write_workbook(data=[("t", "u"), (0, 1), (1, "=B2*2"), (2, 3), (3, 3)])
    with pytest.raises(InputError, match="line 3"):
        read_table(path).signals()


@pytest.mark.parametrize("binary", [0, 1])
def test_a_universal_response_has_its_unit_and_no_coherence(binary):
    hertz = np.arange(1.0, 6)
    value, units = 1 / (1 + 1j * hertz), {"ordinate_axis_units_lab": "mm"}
    records = ("tip", 4, hertz, value, units), ("coh", 6, hertz, 0 * hertz + 1, {})
    found = read_table(write_universal(*records, binary=binary)).frequency_response()
    assert found[0] == pytest.approx(hertz)
    assert found[1] == pytest.approx(value / 1000)


@pytest.mark.parametrize(
    ("cut", "words"), [(slice(-2, None), "cut short"), (slice(-3, -2), "of its 9")]
)
def test_a_universal_file_that_lost_lines_is_refused(cut, words):
    path = write_universal(("u", 1, FAST, FAST, {}), ("y", 1, FAST, FAST, {}))
    lines = path.read_text().splitlines(keepends=True)
    del lines[cut]
    path.write_text("".join(lines))
    with pytest.raises(InputError, match=words):
        read_table(path)


@pytest.mark.parametrize("padded", [slice(None), slice(-1, None)])
def test_blanks_behind_a_universal_files_lines_lose_no_record(padded):
    path = write_universal(("u", 1, FAST, FAST, {}), ("y", 1, FAST, 2 * FAST, {}))
    lines = path.read_text().splitlines()
    lines[padded] = [line + "  " for line in lines[padded]]
    path.write_text("\n".join(lines) + "\n")
    assert read_table(path).values == pytest.approx(np.column_stack([FAST, 2 * FAST]))


def test_a_model_or_its_object_is_found_inside_structs():
    scipy.io.savemat("a.mat", {"rig": {"axis": {"num": [1.0], "den": [1.0, 2.0]}}})
    assert read_model(Path("a.mat")).system.poles == pytest.approx([-2])
    zpk = MatlabObject(np.array([[(-1.0,)]], dtype=[("p", "O")]), "zpk")
    scipy.io.savemat("b.mat", {"stage": {"position": zpk}})
    with pytest.raises(InputError, match=r"zpkdata\(stage\.position\)"):
        read_model(Path("b.mat"))


@pytest.mark.parametrize(
    ("name", "names", "period", "rows"),
    [
        ("DS1102D-A.csv", ("CH 1", "CH 2"), 1.001e-5, 1024),
        ("DS4024-A.csv", ("CH1", "CH2"), 2e-6, 1356),
        ("long_single_header_multi_ch.lvm", ("F", "m_1", "m_2"), 0.000977, 16384),
        ("Sample_UFF58_ascii.uff", ("Mic 01",), 1.52588e-5, 79292),
    ],
)
def test_files_from_instruments_are_read(shared, name, names, period, rows):
    table = read_table(shared / "data/instruments" / name)
    assert tuple(table.names[index] for index in table.signal_columns()) == names
    assert (table.period(), len(table.values)) == (pytest.approx(period, rel=1e-4), rows)


def test_a_rigol_scope_triggered_at_time_zero(shared):
    """Its settings were a rising edge of CH1 through 1.196 V."""
    times, volts = read_table(shared / "data/instruments/DS4024-A.csv").series(["CH1"])
    rises = times[1:][np.diff(1 * (volts[:, 0] > 1.196)) > 0]
    assert np.abs(rises).min() == pytest.approx(0, abs=2.1e-6)


def test_a_workbook_holds_what_its_text_does(shared):
    text = np.loadtxt(shared / "data/tclab_steps.csv", delimiter=",")
    assert np.array_equal(read_table(shared / "data/instruments/tclab_steps.xlsx").values, text)


def played(heading, **keys):
    rows = "".join(f"{0.1 * k:.1f},{k % 2}\n" for k in range(9))
    Path("r.csv").write_text(f"{heading}\n{rows}")
    reference = {"kind": "file", "file": "r.csv", "columns": ["2"], "degree": 1} | keys
    tables = {"loop": {"period": 0.05, "duration": 1}, "plant": {"num": [1], "den": [1, 1]}}
    return forerun.simulate(tables | {"reference": reference}).signals.r[1, 0]


def test_a_column_that_could_be_the_time_is_used_or_named(caplog):
    with caplog.at_level(logging.WARNING, "forerun"):
        assert played("X,CH1") == pytest.approx(0.5)
        assert played("X,CH1", interval=0.2) == played("clock,r", interval=0.2) == 0.25
        assert not caplog.text
        assert played("clock,r") == pytest.approx(1)
    assert 'Column "clock" rises by 0.1 a row' in caplog.text


@pytest.mark.parametrize(
    ("name", "encoding", "warned"),
    [
        ("Стенд", "cp1251", True),
        ("实验台", "gbk", True),
        ("실험", "cp949", True),
        ("5 µm, 20 °C", "cp1252", False),
        ("Стенд", "utf-8", False),
        ("Стенд", "utf-16", False),
    ],
)
def test_a_name_in_another_code_page_brings_a_warning(caplog, name, encoding, warned):
    path = Path("e.toml").absolute()
    path.write_bytes(f'extends = "analog-rig"  # {name}\nname = "{name}"\n'.encode(encoding))
    with caplog.at_level(logging.WARNING, "forerun"):
        assert (forerun.design(path).name != name) == warned
    assert ("line 2: is not UTF-8" in caplog.text) == warned
