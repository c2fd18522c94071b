from typing import Annotated

import typer

from forerun.cli import common


def command(
    experiment: common.Runnable,
    output: common.RecordingOutput = None,
    settings: common.Settings = None,
    publish: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="Where to publish; tcp://127.0.0.1:9872 by default."),
    ] = None,
    yes: common.Yes = False,
    overwrite: common.Overwrite = False,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Run in real time on the experiment's driver, recording and publishing every tick."""
    from forerun.views.progress import ProgressBar
    from forerun.workflow.running import run_attended

    with ProgressBar() as bar:
        result = run_attended(
            experiment,
            output,
            overrides=common.overrides(settings),
            overwrite=overwrite,
            allow_code=allow_code,
            publish=publish,
            confirm=lambda plan: yes or common.ask_to_energise(plan),
            attendants=[bar],
        )
    common.finish(result, as_json)
