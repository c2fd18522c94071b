"""The exceptions that Forerun raises on purpose. Each message names a cause and a way out."""

import difflib
import functools
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class ForerunError(Exception):
    """Something was refused before any output was energised."""


class InputError(ForerunError, ValueError):
    """A file, key or argument is wrong."""


class DesignError(ForerunError):
    """The experiment is well formed, but the design that it asks for cannot be delivered."""


class DeviceError(ForerunError):
    """A device cannot be opened, or cannot do what the experiment asks."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file or a key before any refusal that lacks it. Tables or a plan have no name."""
    try:
        yield
    except ForerunError as error:
        if not isinstance(place, str | os.PathLike):
            raise
        if re.match(rf"((?!: ).)*(?<!\w){re.escape(str(place))}(?!\w).*?: ", str(error)):
            raise
        raise type(error)(f"{place}: {error}") from None


@functools.cache
def warn_once(message: str) -> None:
    """For what is found in a file, which one command may read several times."""
    logging.getLogger("forerun").warning(message)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them all if none is near."""
    names = sorted(choices)
    by_lower = {name.lower(): name for name in names}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if near:
        return f'Did you mean "{by_lower[near[0]]}"?'
    return f"Choose from: {', '.join(names)}." if names else ""
