"""`generate`."""

import tempfile
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from forerun.errors import InputError, naming
from forerun.generation.fmu import packed_fmu
from forerun.generation.replay import Replay, replay_simulation
from forerun.generation.single import Single, choose_single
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
    single: Single | None = None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"files": [str(path.absolute()) for path in self.files]}


def generate(
    experiment: Source,
    output: PathLike,
    *,
    single: bool = False,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
) -> Generated:
    """Write the controller as C99, having checked it against the simulation if there is a compiler.

    Args:
        experiment: As for `design`.
        output: A folder for controller.c and controller.h, which is made if need be, or NAME.fmu.
        single: Compute in float those parts that a trial on the double shows can bear it.
        overrides: As for `design`.
        overwrite: Whether files may be replaced.
        allow_code: Let a plan or recording file run the user's code that it names.

    Raises:
        InputError: The experiment is wrong, or has a part that cannot be written as C.
        DesignError: It cannot be delivered.

    Example:
        >>> [file.name for file in generate("stage", tempfile.mkdtemp()).files]
        ['controller.h', 'controller.c']
    """
    target = Path(output).expanduser()
    is_fmu = target.suffix.lower() == ".fmu"
    if not is_fmu and (target.suffix in (".c", ".h") or (target.exists() and not target.is_dir())):
        raise InputError(f"{target} names a file. Name a folder for the C, or NAME.fmu.")
    plan = runnable_plan(experiment, overrides, allow_code, on_device=False)
    with naming(experiment):
        sources = controller_sources(plan)
    for path in [target] if is_fmu else [target / name for name in sources if target.is_dir()]:
        check_writable(path, overwrite)
    compiler = host_compiler()
    if single and not compiler:
        raise InputError("--single needs a C compiler for its trials. Install gcc, or set CC.")

    build = replay = footprint = narrowed = None
    # Windows removes no library that has been loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if compiler:
            build = Build(sources, Path(scratch), compiler)
            replay = replay_simulation(plan, build)
            if single:
                narrowed = choose_single(plan, Path(scratch), compiler)
                sources = controller_sources(plan, narrowed.parts)
                build = Build(sources, Path(scratch), compiler)
            footprint = build.footprint()
        if is_fmu:
            files = {target: packed_fmu(plan, sources, target.stem, build)}
        else:
            files = {target / name: text.encode() for name, text in sources.items()}

    if not is_fmu:
        with refusing(target):
            target.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:  # so that none is replaced until all are whole
        for path, content in files.items():
            drafts.enter_context(replacing(path, overwrite)).write_bytes(content)
    return Generated(tuple(files), replay, footprint, narrowed)
