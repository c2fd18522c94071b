import subprocess
import sys

from tests.live import ANY_PORT

pytest_plugins = ["tests.live_fixtures"]


def test_ctl_finds_the_one_live_run_and_steers_it(cli, stand_in):
    assert "No run of yours" in cli("ctl", "stop", status=2).stderr
    run = stand_in()
    run.report()
    said = cli("ctl", "set", "kp=.5", "feedback.ki=[2]", "feedforward=off").stdout
    assert said == "At tick 0 (t = 0 s): feedforward = none; kp = 0.5; ki = 2; kd = 0\n"
    assert "kp            0.5" in cli("ctl", "status").stdout
    assert "finite number" in cli.json("ctl", "set", "kp=1,5", status=2)["error"]
    assert cli.json("ctl", "list")["runs"][0]["id"] == run.id
    assert "--run" in cli("ctl", "stop", "lag", status=2).stderr
    assert cli.json("ctl", "stop")["tick"] == 0
    assert [change.stop for change in run.changes] == [False, True]


def test_ctl_makes_keys_and_uses_them(cli, stand_in):
    cli("ctl", "keygen", "both")
    run = stand_in(endpoint=ANY_PORT, key="both.key_secret", client_keys=["both.key"])
    keys = ("--key", "both.key_secret", "--server-key", "both.key")
    cli("ctl", "stop", "--run", run.description["commands"], *keys)
    assert run.changes[0].stop


def test_a_stop_waits_for_no_heavy_import():
    code = (
        "import sys, forerun.cli.commands.ctl, forerun.runtime.live.live_run; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "pydantic", "h5py", "tornado"} & set(loaded)
