import sys
from pathlib import Path
from typing import Annotated

import typer

from forerun.cli import common, plotting


def command(
    experiment: common.Experiment,
    plot_file: plotting.PlotFile = None,
    fit: Annotated[
        str,
        typer.Option(
            metavar="tape|model|gains", help="What is learned. The last two suit any move."
        ),
    ] = "tape",
    trials: Annotated[
        int, typer.Option(metavar="N", help="How many trials, counting earlier ones.")
    ] = 10,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For the results; NAME-learned by default."
        ),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from FOLDER's state.")] = False,
    cutoff: Annotated[
        str | None,
        typer.Option(metavar="HZ", help="Learn up to here. By default the reference decides."),
    ] = None,
    retries: Annotated[
        int, typer.Option(metavar="N", help="How often to repeat a trial that is spoilt.")
    ] = 5,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Run the double on the clock.")
    ] = False,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw the error by trial: in FILE, or else in FOLDER.")
    ] = False,
    settings: common.Settings = None,
    yes: common.Yes = False,
    overwrite: common.Overwrite = False,
    allow_code: common.AllowCode = False,
    as_json: common.Json = False,
) -> None:
    """Learn a feedforward tape, a model or gains by repeating the experiment."""
    from forerun.saving import fresh_name
    from forerun.views.learning import learning_summary
    from forerun.workflow.commands.learn import learn

    experiment, figure = plotting.read_arguments(experiment, plot_file, plot, overwrite)
    learning = learn(
        experiment,
        output,
        fit=fit,
        trials=trials,
        cutoff=cutoff,
        retries=retries,
        resume=resume,
        real_time=real_time,
        overrides=common.overrides(settings),
        overwrite=overwrite,
        allow_code=allow_code,
        yes=yes or common.ask_to_energise,
        progress=lambda line: common.show(line, stderr=True),
    )
    files = []
    if figure and learning.trials:
        from forerun.views.figures.learning import learning_figure

        if plot_file is None:
            figure = learning.folder / "errors.png"
            if figure.exists() and not (resume or overwrite):
                figure = learning.folder / fresh_name("errors", ".png")
        files = plotting.save(learning_figure(learning), figure, overwrite or plot_file is None)
    if as_json and learning.message:
        print(learning.message, file=sys.stderr)
    plotting.finish(learning.as_dict() if as_json else learning_summary(learning), files)
    raise typer.Exit(learning.exit_status)
