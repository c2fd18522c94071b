from pathlib import Path
from typing import Annotated

import typer

from forerun.cli import common

_VARY = (
    "A key and its values: 1,2,3 or linspace(LOW, HIGH, N) or geomspace(LOW, HIGH, N) for a grid; "
    "uniform(LOW, HIGH), loguniform(LOW, HIGH) or normal(MEAN, SD) for a draw. May be repeated."
)


def command(
    experiment: common.Experiment,
    vary: Annotated[list[str], typer.Option(metavar="TABLE.KEY=VALUES", help=_VARY)],
    samples: Annotated[int, typer.Option(help="How many random draws to make.")] = 100,
    seed: Annotated[int, typer.Option(help="Of the draws.")] = 0,
    jobs: Annotated[int | None, typer.Option(help="Processes; by default one a core.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="Save the table.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a figure.")] = None,
    settings: common.Settings = None,
    overwrite: common.Overwrite = False,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Simulate over a grid or a random draw of any keys, and tabulate errors and trips."""
    from rich.console import Console

    from forerun.errors import InputError
    from forerun.outputs import check_writable
    from forerun.views.figures.style import check_figure_path, save_figure
    from forerun.views.sweeps import sweep_figure, sweep_summary
    from forerun.workflow.sweeping import sweep, write_table

    if output:
        if output.suffix.lower() != ".csv":
            raise InputError(f"{output}: the table's name must end in .csv.")
        check_writable(output, overwrite)
    if plot:
        check_figure_path(plot, overwrite)
    pairs = [each.partition("=") for each in vary]
    with Console(stderr=True).status("Loading") as status:
        result = sweep(
            experiment,
            {key.strip(): values for key, _, values in pairs},
            samples=samples,
            seed=seed,
            overrides=common.overrides(settings),
            jobs=jobs,
            dask=dask,
            allow_code=allow_code,
            progress=lambda done, total: status.update(f"Simulated {done} of {total}"),
        )
    if output:
        write_table(result, output)
    if plot:
        save_figure(sweep_figure(result), plot, overwrite)
    if as_json:
        common.print_json(result.as_dict())
    else:
        common.show(sweep_summary(result))
