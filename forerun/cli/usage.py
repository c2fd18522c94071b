"""Help without Python's type names, and usage errors that --json reports like any other."""

import json
import sys
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup


def print_refusal(message: str) -> None:
    """With --json, standard output has one object even when the command is refused."""
    if "--json" in sys.argv:
        print(json.dumps({"error": message}))


def _hide_types(parameters: list[Any]) -> None:
    for parameter in parameters:
        if isinstance(parameter, TyperArgument):
            # Typer has no setting for this.
            vars(parameter)["display_type_rich"] = lambda ctx: None
        elif parameter.is_flag:
            parameter.metavar = ""


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        _hide_types(parameters := super().get_params(ctx))
        return parameters

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = super().collect_usage_pieces(ctx)
        return [piece.replace("{", "").replace("}", "") for piece in pieces]


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        _hide_types(parameters := super().get_params(ctx))
        return parameters

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            # A usage error, whose class is Click's or Typer's own according to the version.
            if hasattr(error, "format_message"):
                print_refusal(error.format_message())
            raise
