import base64
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import forerun
from forerun.views.report import report
from tests.views.report.runs import TWO_BY_TWO, record

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    """What a browser would find: elements, their attributes, and text in and out of the figures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text, self.drawn = set(), [], "", []
        self.feed(Path(path).read_text(encoding="utf-8"))
        for name, value in self.attributes:
            if name == "src":
                svg = base64.b64decode(value.removeprefix("data:image/svg+xml;base64,"))
                texts = ElementTree.fromstring(svg).iterfind(".//{*}text")
                self.drawn += ["".join(text.itertext()) for text in texts]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_command_writes_a_page_that_needs_nothing_else(cli):
    result = forerun.simulate("stage", "run.h5")
    printed = cli.json("report", "run.h5", "--window", "-20ms", "0.1")
    assert printed["files"] == [str(Path("run.html").absolute())]
    assert printed["runs"][0]["max_error"] == result.max_error
    assert printed["runs"][0]["window"] == [-0.02, 0.1]
    page = Page("run.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert not re.search(r"https?:|url\(|@import", Path("run.html").read_text(encoding="utf-8"))
    assert {"position (mm)", "error (nm)", "time (ms)", "feedforward"} <= set(page.drawn)
    for text in (f"Forerun {forerun.__version__}", 'method = "multirate"', "Completed.", "m²·s"):
        assert text in page.text


def test_a_trip_is_in_a_banner_and_in_the_figures():
    forerun.simulate("analog-rig", "run.h5", overrides={"limits.following_error": 0.1})
    written = report("run.h5")
    page = Page(written.files[0])
    assert written.runs[0]["fault"] and ("class", "banner trip") in page.attributes
    assert "beyond [limits] following_error" in page.text and " TRIP " in page.drawn
    assert "run TRIPPED at t = " in report("run.h5", "out.svg").files[0].read_text("utf-8")


def test_names_and_units_stay_text():
    name, unit = "<script>$\\frac{$", '"><b>$x^$'
    labels = {"output_names": (name,), "output_units": (unit,), "input_names": ("電流\x07",)}
    event = {"type": "<b>", "tick": 0, "t": 0, "message": "<script>"}
    noise = np.random.default_rng(0).normal(size=99)
    paths = [
        record(each, range(99), noise, None, [event], **labels) for each in ("_$a$.h5", "b.h5")
    ]
    page = Page(report(paths).files[0])
    assert not page.tags & {"script", "b"} and unit in page.text
    assert {name, f"({unit})", "_$a$", "電流  (V)"} <= set(page.drawn)


def test_runs_that_have_nothing_in_common_are_overlaid():
    forerun.simulate(TWO_BY_TWO, "two.h5")
    forerun.simulate("stage", "stage.h5")
    Path("other").mkdir()
    timed = record("other/stage.h5", [0, 1, 5, 6], [1, np.nan, 2, 1], latency=2e-5)
    written = report(["two.h5", "stage.h5", timed], window=("400 ms", 9))
    assert [run["j_e"] is None for run in written.runs] == [False, True, True]
    assert {"other/stage", "Latency", "Missed ticks"} <= set(Page(written.files[0]).drawn)


@pytest.mark.parametrize(
    ("ticks", "error", "j_e"),
    [
        pytest.param([], [], None, id="empty"),
        pytest.param([0], 3.0, 0.09, id="one tick"),
        pytest.param(range(50), np.nan, None, id="never a reading"),
        pytest.param(range(309), 10.0 ** np.arange(309), np.inf, id="diverging"),
    ],
)
def test_what_a_killed_run_left_is_reported(ticks, error, j_e):
    written = report(record("run.h5", ticks, error, latency=1e-5))
    assert written.runs[0]["j_e"] == pytest.approx(j_e)
    assert "The run was killed" in Page(written.files[0]).text


def test_split_writes_a_file_for_each_figure_or_none_at_all():
    path = record("run.h5", range(50), np.arange(50.0))
    Path("out-input.pdf").write_text("mine")
    with pytest.raises(forerun.InputError, match="--overwrite"):
        report(path, "out.pdf", split=True)
    assert [each.name for each in Path().glob("*.pdf")] == ["out-input.pdf"]
    files = report(path, "out.pdf", split=True, overwrite=True).files
    assert [each.stem[4:] for each in files] == ["tracking", "error", "input", "spectrum"]
    assert all(each.read_bytes().startswith(b"%PDF") for each in files)


def test_the_default_name_spares_an_earlier_page():
    Path("run.html").write_text("mine")
    [page] = report(record("run.h5", range(5), 1.0)).files
    assert page.name.startswith("run-") and Path("run.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "out.doc"}, "must end in .html"),
        ({"output": "run.h5", "overwrite": True}, "must end in .html"),
        ({"split": True}, "figure.pdf"),
        ({"window": (2, 1)}, "must end after"),
        ({"window": ("1 Hz", 2)}, "--window"),
        ({"window": (5, 6)}, "run goes from 0 s to 50 ms"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(forerun.InputError, match=message):
        report(record("run.h5", range(5), 1.0), **options)
    assert [each.name for each in Path().iterdir()] == ["run.h5"]
