from typing import Annotated

import typer

from forerun.cli import common


def command(
    experiment: common.Runnable,
    duration: Annotated[
        str, typer.Option(metavar="TIME", help='How long to read, or "forever".')
    ] = "3 s",
    settings: common.Settings = None,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Show the device's live readings and round-trip time, writing only the safe input."""
    import math
    import sys
    from contextlib import redirect_stdout, suppress

    from forerun.files.text import naming
    from forerun.schema.base import normal_word
    from forerun.units import parse_time
    from forerun.views.readings import check_summary, live_readings
    from forerun.workflow.checking import check

    with naming("--duration"):
        seconds = math.inf if normal_word(duration) in ("forever", "inf") else parse_time(duration)
    # What a user's own device prints must not get into the JSON.
    with redirect_stdout(sys.stderr), live_readings() as progress:
        result = check(
            experiment,
            seconds,
            overrides=common.overrides(settings),
            allow_code=allow_code,
            progress=progress,
        )
    with suppress(OSError):  # after a hang-up there is no terminal to print to
        if as_json:
            for line in filter(None, [*result.warnings, result.message]):
                print(line, file=sys.stderr)
            common.print_json(result.as_dict())
        else:
            common.show(check_summary(result))
    raise typer.Exit(result.exit_status)
