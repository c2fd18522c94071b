import resource

import h5py
import numpy as np
import pytest

import forerun
from forerun.errors import InputError
from forerun.recording import writer
from forerun.recording.reader import Recording
from forerun.recording.writer import Recorder, RecordingFailed


@pytest.fixture(scope="module")
def simulated():
    return forerun.simulate("analog-rig", overrides={"loop.duration": 200}, intersample=False)


@pytest.fixture
def limit_files():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_rows_are_on_disk_within_a_fifth_of_a_second(simulated, tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(writer, "time", type("Time", (), {"monotonic": lambda: clock[0]}))
    recorder = Recorder(tmp_path / "run.h5", simulated.plan, {}, False)
    for poll in range(1, 40):
        clock[0] = 0.02 * poll
        recorder.append(simulated.signals[2 * poll - 2 : 2 * poll])
        (tmp_path / "killed.h5").write_bytes(recorder.path.read_bytes())
        with h5py.File(tmp_path / "killed.h5") as file:
            assert len(file["signals/u"]) >= 2 * poll - 20
    recorder.close()


def test_a_full_disk_leaves_room_to_stop_in_and_never_a_gap(simulated, tmp_path, limit_files):
    limit_files(1_200_000)
    recorder = Recorder(tmp_path / "run.h5", simulated.plan, {}, False)
    failures = []
    for start in range(0, 20_000, 500):
        try:
            recorder.append(simulated.signals[start : start + 500])
            recorder.flush()
        except RecordingFailed:
            failures.append(start)
    recorder.event({"type": "trip"})
    recorder.summarise({"fault": True})
    recorder.close()
    kept = Recording(recorder.path)
    assert failures[0] + 4096 <= len(kept) < 20_000
    assert np.array_equal(kept.signals.u, simulated.signals.u[: len(kept)])
    assert (kept.events, kept.summary) == ([{"type": "trip"}], {"fault": True})


def test_no_recording_is_given_up_for_one_that_has_no_room(simulated, tmp_path, limit_files):
    (tmp_path / "run.h5").write_text("precious")
    limit_files(300_000)
    with pytest.raises(InputError, match="no room"):
        Recorder(tmp_path / "run.h5", simulated.plan, {}, True)
    assert (tmp_path / "run.h5").read_text() == "precious"


def test_the_spare_room_is_given_back(simulated, tmp_path):
    recorder = Recorder(tmp_path / "run.h5", simulated.plan, {}, False)
    recorder.append(simulated.signals[:10])
    recorder.close()
    recorder.close()
    # The superblock's end-of-file address, where version 0 of the format has it.
    content = recorder.path.read_bytes()
    assert int.from_bytes(content[40:48], "little") == len(content)
