"""`generate`."""

import tempfile
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from forerun.errors import InputError, naming
from forerun.generation.replay import Replay, replay_simulation
from forerun.generation.source import controller_sources
from forerun.generation.toolchain import Build, Footprint, host_compiler
from forerun.saving import check_writable, refusing, replacing
from forerun.workflow.commands.design import runnable_plan
from forerun.workflow.experiments.loading import PathLike, Source
from forerun.workflow.experiments.overrides import Overrides


@dataclass(frozen=True)
class Generated:
    """What `generate` wrote. Without a C compiler, `replay` and `footprint` are None."""

    files: tuple[Path, ...]
    replay: Replay | None
    footprint: Footprint | None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"files": [str(path.absolute()) for path in self.files]}


def generate(
    experiment: Source,
    output: PathLike,
    *,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
) -> Generated:
    """Write the controller as C99, having checked it against the simulation if there is a compiler.

    Args:
        experiment: As for `design`.
        output: The folder for controller.c and controller.h. It is made if it is missing.
        overrides: As for `design`.
        overwrite: Whether those two files may be replaced.
        allow_code: Let a plan or recording file run the user's code that it names.

    Raises:
        InputError: The experiment is wrong, or has a part that cannot be written as C.
        DesignError: It cannot be delivered.

    Example:
        >>> [file.name for file in generate("stage", tempfile.mkdtemp()).files]
        ['controller.h', 'controller.c']
    """
    folder = Path(output).expanduser()
    if (folder.exists() and not folder.is_dir()) or folder.suffix in (".c", ".h", ".fmu"):
        raise InputError(f"{folder} names a file. Name a folder for controller.c and controller.h.")
    plan = runnable_plan(experiment, overrides, allow_code, on_device=False)
    with naming(experiment):
        sources = controller_sources(plan)
    files = {folder / name: text for name, text in sources.items()}
    for path in files if folder.is_dir() else ():
        check_writable(path, overwrite)

    replay = footprint = None
    if compiler := host_compiler():
        with tempfile.TemporaryDirectory() as scratch:
            build = Build(sources, Path(scratch), compiler)
            replay, footprint = replay_simulation(plan, build), build.footprint()

    with refusing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:  # so that neither is replaced until both are whole
        for path, text in files.items():
            drafts.enter_context(replacing(path, overwrite)).write_text(text, "utf-8")
    return Generated(tuple(files), replay, footprint)
