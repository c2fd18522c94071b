from pathlib import Path

import nptdms
import numpy as np
import pytest
import scipy.io

from forerun.errors import InputError
from forerun.files.tables import read_table

TIMES = [0, 0.0004, 0.0008, 0.0012]
SIGNAL = [[0.5], [-1.25], [1250.0], [0.001]]
CLEAN = "t,u\n0,0.5\n0.0004,-1.25\n0.0008,1250\n0.0012,0.001\n"
BODY = CLEAN.removeprefix("t,u\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EUROPEAN_U = ["0,5", "-1,25", "1250", "0,001"]
LVM = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t,\n"
    "Date\t2024/03/01\nTime\t17:18:18,9389\n***End_of_Header***\t\n\t\n"
)
SEGMENT = (
    "Channels\t1\t\nSamples\t4\t\nDate\t2024/03/01\t\nY_Unit_Label\tVolts\t\nX_Dimension\tTime\t\n"
    "X0\t0,0000000000000000E+0\t\nDelta_X\t0,000400\t\n***End_of_Header***\t\t\n"
    "X_Value\tVoltage\tComment\n"
)
SAME_TABLE = {
    "clean": CLEAN,
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "doubled tabs": CLEAN.replace(",", "\t\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and units": "Time (s) Voltage (V)\n" + BODY.replace(",", " "),
    "spaces in names": "Time (s) Coil current (A)\n" + BODY.replace(",", " "),
    "exponents": "0.0e-00,5.0e-01\n4.0e-04,-1.25D+00\n8.0e-04,1.25e+03\n1.2e-03,1.0e-03\n",
    "comma and space": CLEAN.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": EUROPEAN.replace("1250", "1.250,00"),
    "sep line": "sep=;\r\n" + EUROPEAN.replace("\n", ";;\r\n"),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,\n"),
    "title and footer": "2 axis rig, run 5\n\n" + CLEAN + "End of data\n",
    "title without header": "My measurement\n" + BODY,
    "savetxt": "# t u\n" + BODY,
    "comments": "# rig 3\nt,u\n# checked, twice\n" + BODY.replace("\n", "\n% x\n", 1),
    "unit row": "Time;Out\n[ms];[mV]\n0;500\n0,4;-1250\n0,8;1250000\n1,2;1\n",
    "unit as name": "millis,u\n0,0.5\n0.4,-1.25\n0.8,1250\n1.2,0.001\n",
    "unit suffix": "time_us,u_mA\n0,500\n400,-1250\n800,1250000\n1200,1\n",
    "upper case": "TIME (MS),Y [µM]\n0,5e5\n.4,-1.25e6\n.8,1.25e9\n1.2,1e3\n".upper(),
    "full width": "Time（ms）,u\n0,0.5\n0.4,−1.25\n0.8,1250\n1.2,0.001\n",
    "wrapped heading": '"Time\n(s)","u\n(V)"\n' + BODY,
    "pandas": ",t,u\n0,0,0.5\n1,0.0004,-1.25\n2,0.0008,1250\n3,0.0012,0.001\n",
    "remarks": "t,u,note\n0,0.5,start\n0.0004,-1.25,\n0.0008,1250,run 2\n0.0012,0.001\n",
    "rate above": "# sample rate: 2.5 kHz\nu\n0.5\n-1.25\n1250\n0.001\n",
    "keysight": "x-axis,1\nsecond,Volt\n" + BODY,
    "x before channels": "X,CH 1 (V)\n" + BODY,
    "rigol": "X,CH1,Start,Increment,\nSequence,Volt,0.0e+00,4.0e-04,\n"
    "0,0.5,\n1,-1.25,\n2,1250,\n3,0.001,\n",
    "tektronix": "Model,MSO54\nSample Interval,0.0004\nRecord Length,4\n,\nLabel,\nTIME,CH1\n"
    + BODY,
    "tektronix tds": "Record Length,4.0e+00,,0,0.5,\nSample Interval,4e-04,,0.0004,-1.25,\n"
    "Vertical Units,V,,0.0008,1250,\n,,,0.0012,0.001,\n",
    "siglent": "Record Length,Analog:4\nSource,CH1\nHorizontal Scale,0.001\nSecond,Volt\n" + BODY,
    "lvm": LVM + SEGMENT + BODY.replace(",", "\t").replace(".", ","),
    "lvm without x": LVM + SEGMENT + "\t0,5\n\t-1,25\n\t1250,0\n\t0,001\n",
    "lvm segments": f"{LVM}{SEGMENT}0\t0,5\n0,0004\t-1,25\n\n{SEGMENT}0,0008\t1250\n0,0012\t0,001\n",
    "labview waveform": "waveform\t[0]\nt0\t01.03.2024  12:00:00,000000\ndelta t\t0,000400\n\n"
    "time[0]\tY[0]\n"
    + "".join(f"01.03.2024  12:00:00,{400 * k:06}\t{u}\n" for k, u in enumerate(EUROPEAN_U)),
}


@pytest.fixture
def table(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "data.csv", **options)

    return read


def assert_clean(table):
    assert table.period() == 0.0004
    assert table.times() == pytest.approx(TIMES, rel=1e-15)
    assert table.signals(None).tolist() == SIGNAL


@pytest.mark.parametrize("layout", SAME_TABLE)
def test_every_layout_gives_the_same_table(table, layout):
    assert_clean(table(SAME_TABLE[layout]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_micro_survives_every_encoding(table, encoding):
    assert table("y [µm]\r2\r3\r", encoding).signals(None).tolist() == [[2e-6], [3e-6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;u\n0;1,234\n1;2,500\n", r'line 2: "1,234" may have decimals or thousands.*decimal ='),
        ("t;u\n0;1.234\n1;2.500\n", r'line 2: "1.234" may have'),
        ('t,u\n0,"1,234"\n1,7\n', r'line 2: "1,234" may have'),
        ("t;u\n0;0,5\n1;1.234\n", r'line 3: "1.234" does not agree'),
        ("1,5\n2,25\n3,5\n", r'line 1: "1,5" could be one number or two'),
        ("t,u\n0,0,1,5\n0,1,2,5\n", "line 1: has 2 names"),
        (CLEAN.replace("1250", "NaN"), r'line 4, column "u".*"NaN"'),
        (CLEAN.replace("1250", "1_250"), "line 4"),
        (CLEAN.replace("0.5", "#DIV/0!"), "line 2"),
        (CLEAN.replace("0.5", ""), "line 2"),
        ("a,b\nabout 1,0.5\n2,3\n4,5\n", "line 2"),
        ("u\nabout 0.5\n2\n4\n", "line 2"),
        ("NaN\n2\n4\n", "line 1"),
        ("u\n2\n4\noops\n", "line 4"),
        ("0.5x,1\n1,2.5\n2,2\n3,2\n", "line 1"),
        ("t,u,y\n0,1,\n1,2,\n", "an empty cell"),
        ("t,u\n0.0,1.5 V\n0.1,2.5 V\n", "1.5 V"),
        ("Time (ms) y (mm)\n0 1 2\n1 2 3\n", "line 1: has . names"),
        (CLEAN + "0.0016", "line 6: has 1 cells"),
        (CLEAN + "0.0016,1,2\n", "line 6: has 3 cells"),
        (CLEAN + CLEAN, "line 6"),
        (CLEAN + "Total,1249.251\n", "line 6"),
        (BODY + "0.0012,1\n0.0016,1\n", "line 5: the time stamps are uneven"),
        ("sample,u\n1,5\n2,5\n4,5\n5,5\n", "line 4.*skips a count"),
        ("time (fortnights),u\n0,1\n1,2\n", "unknown unit"),
        ("time,u\n12:00:00.1,1\n12:00:00.2,2\n", 'line 2, column "time"'),
        ("t,u_mv\n0,1\n1,2\n", "proper case"),
        ("t,y [¦Ìm]\n0,1\n1,2\n", "proper case"),
        ("t,u\n", "no rows of numbers"),
        ("X,CH 1 (V),CH 2 (V)\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (LVM + (SEGMENT + "\t0,5\n") * 2, "cannot be joined"),
    ],
)
def test_doubt_and_damage_are_refused_by_line(table, text, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        found = table(text)
        found.period(), found.signals(None)


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ("a;b\n0;1,234\n", ",", [[0, 1.234]]),
        ("a;b\n0;1,234\n", ".", [[0, 1234]]),
        ("1,5\n2,25\n", ",", [[1.5], [2.25]]),
        ("1,5\n2,25\n", ".", [[1, 5], [2, 25]]),
        ("0,05\n2,25\n", None, [[0.05], [2.25]]),
        ("u\n0,5\n0,25\n-1\n", None, [[0.5], [0.25], [-1]]),
        ("t,u\n0,5\n1,25\n", None, [[0, 5], [1, 25]]),
        ("7\n", None, [[7]]),
        ("0,0\n1,0.5\n", None, [[0, 0], [1, 0.5]]),
        ("0,0\n0.5,1\n", None, [[0, 0], [0.5, 1]]),
    ],
)
def test_the_decimal_mark_is_given_or_proved(table, text, decimal, values):
    assert table(text, decimal=decimal).values.tolist() == values


@pytest.mark.parametrize("form", ["%.6f", "%.7g", "%.6e", "%.18e"])
@pytest.mark.parametrize("rate", [3000, 51200, 2500])
def test_printed_rounding_is_no_unevenness_but_a_lost_row_is(table, form, rate):
    rows = [f"{form % (k / rate)},1\n" for k in range(3000)]
    assert table("t,u\n" + "".join(rows)).period() == 1 / rate
    assert table("t,u\n" + "".join(rows[:2000] + rows[2001:])).period() is None


def test_columns_go_by_name_or_number(table):
    found = table("Time (ms),Force [kN],Speed [mm/s],T [°C]\n0,1,2,NaN\n1,3,4,20\n")
    assert found.column("FORCE").tolist() == found.column(2).tolist() == [1, 3]
    assert found.signals(["speed [mm/s]", "2"]).tolist() == [[0.002, 1000], [0.004, 3000]]
    assert found.time_column() == 0
    with pytest.raises(InputError, match='Did you mean "Speed"'):
        found.column("sped")
    with pytest.raises(InputError, match="from 1 to 4"):
        found.column(0)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("f_hz,re,im\n1,0,10\n100,-0.1,0\n", None),
        ("Imag,Real,Freq (kHz)\n0,-0.1,0.1\n10,0,0.001\n", None),
        ("Frequency;Gain;Phase\nHz;dB;°\n1;20;90\n100;-20;-180\n", None),
        ("freq,mag_db,phase_deg,coherence\n1,20,90,1\n100,-20,180,1\n", None),
        ("Freq,Magnitude Db,Phase Deg\n1,20,90\n100,-20,180\n", None),
        ("f,|G| [mm/A],phase [deg]\n1,1e4,90\n100,100,180\n", None),
        (f"w [rad/s],abs,arg [rad]\n{2 * np.pi},10,{np.pi / 2}\n{200 * np.pi},.1,{np.pi}\n", None),
        ("f (Hz),Gain (Real),Gain (Imag),Gain (dB)\n1,0,10,20\n100,-0.1,0,-20\n", None),
        ("f (Hz),Gain (Real),Gain (Imag),Gain (dB)\n1,0,10,20\n100,-0.1,0,-20\n", ["1", "2", "3"]),
        ("f (Hz),TR1: Gain (dB),TR2: Gain (Degree)\n1,20,90\n100,-20,180\n", None),
        ("f,a (Real),a (Imag),b (Real),b (Imag)\n1,0,10,0,10\n100,-0.1,0,-0.1,0\n", None),
        ("1,0,10\n100,-0.1,0\n", ["1", "2", "3"]),
        ("1,20,90\n100,-20,180\n", ["1 [Hz]", "2 [dB]", "3 [deg]"]),
    ],
)
def test_every_form_gives_the_same_response(table, text, columns):
    hertz, response = table(text).frequency_response(columns)
    assert hertz == pytest.approx([1, 100])
    assert response == pytest.approx([10j, -0.1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,20,90\n2,-20,180\n", "do not tell"),
        ("f,mag_db,phase\n1,20,1\n2,-20,3\n", "degrees or radians"),
        ("f,gain,phase_deg\n1,40,1\n2,20,3\n", "dB or linear"),
        ("f,a_re,a_im,b_re,b_im\n1,1,1,2,2\n", "several responses"),
        ("f,re,im\n1,1,1\n1,2,2\n", "line 3.*twice"),
    ],
)
def test_an_unclear_response_is_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text).frequency_response(None)


def test_a_tdms_waveform_brings_its_clock_and_unit(tmp_path):
    path = tmp_path / "data.tdms"
    properties = {"wf_increment": 0.0004, "wf_start_offset": 0.0, "unit_string": "mV"}
    with nptdms.TdmsWriter(path) as writer:
        for half in np.split(1000 * np.ravel(SIGNAL), 2):
            writer.write_segment([nptdms.ChannelObject("rig", "u", half, properties)])
    assert_clean(read_table(path))
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InputError, match="ends in the middle"):
        read_table(path)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "variables",
    [
        {"u": SIGNAL, "t": TIMES, "note": "x", "limits": [-5, 5]},
        {"u": SIGNAL, "fs": 2500},
        {"data": np.column_stack([TIMES, SIGNAL])},
    ],
)
def test_named_vectors_make_a_table(tmp_path, suffix, variables):
    path = tmp_path / f"data{suffix}"
    np.savez(path, **variables) if suffix == ".npz" else scipy.io.savemat(path, variables)
    assert_clean(read_table(path))


def test_a_short_vector_is_refused(tmp_path):
    np.savez(tmp_path / "data.npz", t=TIMES, u=[1, 2, 3])
    with pytest.raises(InputError, match="3 values where another has 4"):
        read_table(tmp_path / "data.npz").signals(None)


def test_a_complex_vector_is_a_response(tmp_path):
    np.savez(tmp_path / "data.npz", f=[1, 2], G=[1j, 2 - 1j])
    assert read_table(tmp_path / "data.npz").frequency_response(None)[1].tolist() == [1j, 2 - 1j]


@pytest.mark.parametrize("suffix", [".csv", ".tdms", ".mat", ".npz", ".xlsx", ".uff"])
def test_random_bytes_are_refused(tmp_path, suffix):
    (path := tmp_path / f"data{suffix}").write_bytes(np.random.default_rng(0).bytes(999))
    with pytest.raises(InputError, match=path.name):
        read_table(path)


def test_mutated_files_never_raise_anything_else(table):
    rng, texts, read = np.random.default_rng(0), list(SAME_TABLE.values()), 0
    for _ in range(600):
        text = list(rng.choice(texts))
        for place in rng.integers(len(text), size=3):
            text[place] = rng.choice(["", *',;\t "\n#.e-x0[(/'])
        try:
            found = table("".join(text))
            found.period(), found.times()
            assert np.isfinite(found.signals(None)).all()
            read += 1
        except InputError:
            pass
    assert read > 20


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_time_does_not_pass_for_a_signal_whose_column_is_empty(mark):
    Path("r.csv").write_text("t,r\n0.0,\n0.1,\n0.2,\n".replace(",", mark), encoding="utf-8")
    with pytest.raises(InputError, match=r'line 2, column "r": .* an empty cell'):
        read_table(Path("r.csv")).signals()
