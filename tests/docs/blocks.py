"""Runs a page of the docs as a reader would, in the working folder.

Fenced blocks marked `sh` or `python` are run. A `toml` block whose first line is `# NAME.toml` is
written to that file. All others, such as `console` and `text`, are only for reading.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).parents[2] / "docs"

_FENCE = re.compile(r"^( *)(`{3,})(\w*)[^\n`]*\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"# ([\w.-]+\.toml)\n")


class Block(NamedTuple):
    language: str
    text: str
    line: int

    @property
    def file(self):
        """The name of the file that the block is, if it is one."""
        named = self.language == "toml" and _FILE_NAME.match(self.text)
        return named[1] if named else None


def blocks(page):
    """All the fenced blocks of a Markdown file, in order."""
    text = Path(page).read_text(encoding="utf-8")
    return [
        Block(found[3], textwrap.dedent(found[4]), text.count("\n", 0, found.start()) + 1)
        for found in _FENCE.finditer(text)
    ]


def run_block(block, page=""):
    """Return what it printed. Each block has a process of its own, and must succeed."""
    if block.file:
        Path(block.file).write_text(block.text, encoding="utf-8")
    command = {"sh": ["sh", "-e", "-c"], "python": [sys.executable, "-c"]}.get(block.language)
    if command is None:
        return ""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    done = subprocess.run(
        [*command, block.text],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        env=os.environ | {"PATH": path},
    )
    report = f"{page}:{block.line}\n{block.text}\n{done.stdout}{done.stderr}"
    assert done.returncode == 0 and "Traceback" not in done.stderr, report
    return done.stdout


def run_page(page):
    """Run its blocks in order, and return what each printed."""
    return [run_block(block, page) for block in blocks(page)]
