"""The `forerun` command. Each subcommand is a module that imports what is heavy only when run."""

import gc
import importlib
import logging
import os
import signal
import sys
import threading
from typing import Annotated, Any

import typer

from forerun.cli.usage import Command, Group, print_refusal
from forerun.errors import ForerunError
from forerun.version import __version__

COMMANDS = {
    "Start": ("init", "doctor", "schema"),
    "Design": ("identify", "tune", "design", "compare", "simulate", "sweep"),
    "Run": ("check", "run", "learn", "plant", "generate"),
    "Watch": ("monitor", "ctl", "report", "export"),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"forerun {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Feedforward and feedback in real time, for plants with unstable zeros.

    Try: forerun run stage
    """


def build_app(only: str | None = None) -> typer.Typer:
    app = typer.Typer(
        cls=Group,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    known = any(only in names for names in COMMANDS.values())
    for panel, names in COMMANDS.items():
        for name in [name for name in names if name == only or not known]:
            module = importlib.import_module(f"{__name__}.commands.{name}")
            app.command(name, cls=Command, rich_help_panel=panel)(module.command)
    return app


class _Interrupted(SystemExit):
    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def _interrupt(number: int, _: Any) -> None:
    raise _Interrupted(number)


def _repeat_lost_signal(unraisable: Any) -> None:
    """Python drops what is raised in a finaliser, and h5py runs many. The command would go on."""
    if isinstance(lost := unraisable.exc_value, _Interrupted):
        # A moment later, since what is raised inside this hook is dropped too.
        threading.Timer(0.005, signal.raise_signal, [lost.number]).start()
    else:
        sys.__unraisablehook__(unraisable)


def _exit_on_signals() -> None:
    sys.unraisablehook = _repeat_lost_signal
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)


def main() -> None:
    # The matrices are small, and a second BLAS thread would spin on the loop's processor.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage. At the usual threshold, much of the start-up would
    # go to searching them for it.
    gc.set_threshold(50_000)
    log = logging.getLogger("forerun")
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())
    _exit_on_signals()
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="forerun")
    except ForerunError as error:
        print(error, file=sys.stderr)
        print_refusal(str(error))
        sys.exit(2)
