from pathlib import Path
from typing import Annotated

import typer

from forerun.cli import common


def command(
    experiment: common.Experiment,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PLAN.h5", help="Save the plan.")
    ] = None,
    settings: common.Settings = None,
    overwrite: common.Overwrite = False,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Design the feedforward, and check stability and limits."""
    from forerun.views.summaries import design_summary
    from forerun.workflow.design import design

    plan = design(
        experiment,
        output,
        overrides=common.overrides(settings),
        overwrite=overwrite,
        allow_code=allow_code,
    )
    if as_json:
        common.print_json(plan.findings | {"plan": str(output.absolute()) if output else None})
    else:
        common.show(design_summary(plan, output))
