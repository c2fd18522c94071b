from pathlib import Path
from typing import Annotated

import typer

from forerun.cli import common


def command(
    experiment: common.Experiment,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FOLDER", help="A folder for the C, or NAME.fmu."),
    ],
    single: Annotated[
        bool, typer.Option("--single", help="Use float where that is safe, and say what it costs.")
    ] = False,
    settings: common.Settings = None,
    overwrite: common.Overwrite = False,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Write the controller as C for a microcontroller, or as an FMU."""
    from forerun.views.generated import generated_summary
    from forerun.workflow.commands.generate import generate

    generated = generate(
        experiment,
        output,
        single=single,
        overrides=common.overrides(settings),
        overwrite=overwrite,
        allow_code=allow_code,
    )
    if as_json:
        common.print_json(generated.as_dict())
    else:
        common.show(generated_summary(generated))
