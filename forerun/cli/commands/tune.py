import sys
from pathlib import Path
from typing import Annotated

import typer

from forerun.cli import common


def command(
    experiment: common.Experiment,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.toml", help="Write an experiment that extends EXP."
        ),
    ] = None,
    bandwidth: Annotated[
        str | None,
        typer.Option(metavar="HZ", help="The crossover. By default as high as the margins allow."),
    ] = None,
    phase_margin: Annotated[
        float | None, typer.Option(metavar="DEG", help="The least phase margin.")
    ] = None,
    gain_margin: Annotated[
        float | None, typer.Option(metavar="DB", help="The least gain margin, up and down.")
    ] = None,
    peak_sensitivity: Annotated[
        float | None, typer.Option(metavar="X", help="The most that `|1/(1 + L)|` may reach.")
    ] = None,
    cascade: Annotated[
        bool | None,
        typer.Option("--cascade/--pid", help="The kind of controller. By default, the file's."),
    ] = None,
    sensor_step: Annotated[
        str | None, typer.Option(metavar="Y", help="One count of the sensor, in the output's unit.")
    ] = None,
    sensor_noise: Annotated[
        str | None, typer.Option(metavar="Y", help="The standard deviation of the sensor's noise.")
    ] = None,
    max_input_noise: Annotated[
        str | None, typer.Option(metavar="U", help="The most input that those two may cause.")
    ] = None,
    settings: common.Settings = None,
    overwrite: common.Overwrite = False,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Propose a PID or a cascade for each axis, for a bandwidth or for margins."""
    from forerun.workflow.commands.tune import tune

    tuning = tune(
        experiment,
        output,
        bandwidth=bandwidth,
        phase_margin=phase_margin,
        gain_margin=gain_margin,
        peak_sensitivity=peak_sensitivity,
        cascade=cascade,
        sensor_step=sensor_step,
        sensor_noise=sensor_noise,
        max_input_noise=max_input_noise,
        overrides=common.overrides(settings),
        overwrite=overwrite,
        allow_code=allow_code,
    )
    if as_json:
        common.print_json(tuning.as_dict())
        return
    print(tuning.as_toml(), flush=True)
    if output:
        print(f"Wrote {output}", file=sys.stderr)
