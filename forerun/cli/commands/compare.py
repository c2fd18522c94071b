from typing import Annotated

import typer

from forerun.cli import common


def command(
    experiment: common.Experiment,
    methods: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="The methods to try; by default all.")
    ] = None,
    settings: common.Settings = None,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Simulate every feedforward method that applies, and say why the others do not."""
    from rich.console import Console

    from forerun.views.comparison import comparison_summary
    from forerun.workflow.comparison import compare

    with Console(stderr=True).status("Loading") as status:
        comparison = compare(
            experiment,
            None if methods is None else methods.split(","),
            overrides=common.overrides(settings),
            allow_code=allow_code,
            keep_signals=False,
            progress=lambda method: status.update(f"Trying {method}"),
        )
    if as_json:
        common.print_json(comparison.as_dict())
    else:
        common.show(comparison_summary(comparison))
