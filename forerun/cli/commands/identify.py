from pathlib import Path
from typing import Annotated, Any

import typer

from forerun.cli import common, plotting


def _model(*names: str, **keys: Any) -> Any:
    return typer.Option(*names, rich_help_panel="The model", **keys)


def _data(*names: str, **keys: Any) -> Any:
    return typer.Option(*names, rich_help_panel="The data", **keys)


def command(
    source: Annotated[
        str,
        typer.Argument(metavar="DATA", help="A recording, a time series or a frequency response."),
    ],
    plot_file: plotting.PlotFile = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="MODEL.json", help="Save the model: .json, .mat or .npz."
        ),
    ] = None,
    order: Annotated[
        int | None, _model(metavar="N", help="How many poles. By default it is chosen.")
    ] = None,
    zeros: Annotated[
        int | None, _model(metavar="M", help="How many zeros. By default it is chosen.")
    ] = None,
    integrators: Annotated[int, _model(metavar="K", help="Pin this many of the poles at 0.")] = 0,
    delay: Annotated[
        str | None,
        _model(metavar="TIME", help="Fix the plant's delay. By default it is estimated."),
    ] = None,
    unstable: Annotated[bool, _model("--unstable", help="Allow unstable poles.")] = False,
    method: Annotated[
        str,
        _model(
            metavar="ml|svf", help="Maximum likelihood, or state-variable-filter least squares."
        ),
    ] = "ml",
    domain: Annotated[
        str | None,
        _model(metavar="time|frequency", help="Where to fit. By default the data decide."),
    ] = None,
    friction: Annotated[
        bool, _model("--friction", help="Fit a rigid body: mass, friction and offset.")
    ] = False,
    band: Annotated[
        tuple[str, str] | None, _data(metavar="LOW HIGH", help="The frequencies to fit, in Hz.")
    ] = None,
    u: Annotated[
        list[str] | None,
        _data("--u", metavar="COLUMNS", help="The inputs, by name or number from 1: a,b."),
    ] = None,
    y: Annotated[
        list[str] | None, _data("--y", metavar="COLUMNS", help="The outputs, likewise.")
    ] = None,
    instrument: Annotated[
        str | None,
        _data(
            metavar="COLUMN", help="The reference or excitation of a table taken in closed loop."
        ),
    ] = None,
    frf: Annotated[
        str | None, _data(metavar="F,RE,IM", help="The columns of a frequency response.")
    ] = None,
    period: Annotated[
        str | None, _data(metavar="TIME", help="The time between samples, if the file has none.")
    ] = None,
    no_hold: Annotated[
        bool, _data("--no-hold", help="The input is a smooth signal, not held between samples.")
    ] = False,
    decimal: Annotated[
        str | None, _data(metavar="MARK", help='"." or ",", if the numbers themselves do not tell.')
    ] = None,
    validate: Annotated[
        Path | None, _data(metavar="DATA", help="Validate on this, not on a third held out.")
    ] = None,
    plot: plotting.Plot = False,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Fit a continuous model with delay to measurements."""
    from forerun.views.identification import identification_summary
    from forerun.workflow.commands.identify import identify

    source, figure = plotting.read_arguments(source, plot_file, plot, overwrite)
    found = identify(
        source,
        output,
        order=order,
        zeros=zeros,
        integrators=integrators,
        delay=delay,
        band=band,
        unstable=unstable,
        method=method,
        domain=domain,
        friction=friction,
        u=u or None,
        y=y or None,
        instrument=instrument,
        frf=frf,
        period=period,
        hold=not no_hold,
        decimal=decimal,
        validate=validate,
        overwrite=overwrite,
    )
    name, files = Path(source).name, []
    if figure:
        from forerun.views.figures.identification import fit_figure

        files = plotting.save(fit_figure(found, name), figure, overwrite)
    content = found.as_dict() | {"model": common.absolute(output)}
    plotting.finish(content if as_json else identification_summary(found, name, output), files)
