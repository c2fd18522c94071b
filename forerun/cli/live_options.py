"""The options that `run`, `monitor` and `ctl` share."""

from pathlib import Path
from typing import Annotated

import typer

PAGE = "The page"
REMOTE = "Commands from another machine"

Port = Annotated[
    int,
    typer.Option(
        "--port",
        metavar="PORT",
        min=0,
        max=65535,
        help="The page's port on loopback; any free one by default.",
        show_default=False,
        rich_help_panel=PAGE,
    ),
]
NoBrowser = Annotated[
    bool,
    typer.Option("--no-browser", help="Only print the page's address.", rich_help_panel=PAGE),
]
ClientKey = Annotated[
    Path | None,
    typer.Option("--key", metavar="ME.key_secret", help="Your own key.", rich_help_panel=REMOTE),
]
ServerKey = Annotated[
    Path | None,
    typer.Option("--server-key", metavar="RIG.key", help="The run's key.", rich_help_panel=REMOTE),
]
