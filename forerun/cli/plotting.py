"""`--plot [FILE]`. Typer has no option whose value may be left out, so FILE is an argument."""

from pathlib import Path
from typing import Annotated, Any

import typer

from forerun.cli import common
from forerun.errors import InputError
from forerun.outputs import fresh_name

Plot = Annotated[
    bool, typer.Option("--plot", help="Draw figures: in FILE, or else in a new PNG file here.")
]
PlotFile = Annotated[
    str | None, typer.Argument(metavar="[FILE]", help="After --plot: a .png, .pdf or .svg file.")
]
Split = Annotated[bool, typer.Option("--split", help="Write each figure to a file of its own.")]


def read_arguments(
    experiment: str, file: str | None, plot: bool, split: bool, overwrite: bool
) -> tuple[str, Path | None]:
    """The experiment and the figure's file, in whichever order they came, checked before the work."""
    if not plot:
        if file is not None:
            raise InputError(f'"{file}" is one argument too many. Is -o or --plot missing?')
        if split:
            raise InputError("--split needs --plot.")
        return experiment, None
    from forerun.views.figures.style import SUFFIXES, check_figure_path

    if file is None:
        return experiment, fresh_name(Path(experiment).stem, ".png")
    if Path(experiment).suffix.lower() in SUFFIXES:
        experiment, file = file, experiment
    path = Path(file).expanduser()
    check_figure_path(path, overwrite or split)
    return experiment, path


def finish(result: Any, files: list[Path]) -> None:
    """Print a dictionary as JSON, or anything else as it is, and name the figures' files."""
    if isinstance(result, dict):
        drawn = {"files": [str(path.absolute()) for path in files]} if files else {}
        common.print_json(result | drawn)
    else:
        common.show(result)
        for path in files:
            common.show(f"Wrote {path}")
