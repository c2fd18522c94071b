"""What learning keeps on disk: the best tape, its experiment, and the state to resume from."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.files.learned_for import path_beside
from forerun.saving import check_writable, locked, refusing, replacing
from forerun.workflow.experiments.overrides import leaves

_FORMAT_VERSION = 1
_KEYS = ("next_keys", "best_keys")


@dataclass(frozen=True)
class Trial:
    """One trial's figures, from its first tick to the experiment's duration.

    Attributes:
        trial: Counted from 1. The first plays the experiment's own feedforward.
        repeats: How many spoilt runs came before it.
        limited: Whether [limits] held back the update that followed it.
        seed: That of the double's noise.
        recording: The file's name in the folder.
        by_output: Each tracked output's own errors, as in a Result; `by_input`, each input's peak.
    """

    trial: int
    max_error: float
    rms_error: float
    peak_input: float
    repeats: int
    limited: bool
    seed: int
    recording: str
    by_output: list[dict[str, Any]] = field(default_factory=list)
    by_input: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class State:
    """All that is needed to go on. `setup` and `signature` tell one experiment from another.

    Of a fitted model or gains, the keys are those that make the experiment give each tape.
    """

    setup: dict[str, Any]
    signature: Floats
    next_tape: Floats
    best_tape: Floats
    trials: list[Trial] = field(default_factory=list)
    runs: int = 0
    next_keys: dict[str, Any] = field(default_factory=dict)
    best_keys: dict[str, Any] = field(default_factory=dict)

    def go_back(self) -> None:
        self.next_tape, self.next_keys = self.best_tape, self.best_keys

    @property
    def best(self) -> Trial | None:
        return min(self.trials, key=lambda trial: trial.max_error, default=None)


class LearningFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.tape, self.experiment = self.path / "tape.csv", self.path / "learned.toml"
        self._state = self.path / "state.npz"

    @contextmanager
    def held(self, resume: bool, overwrite: bool) -> Iterator[None]:
        """Refuse before any work is done, or else keep all other learning out of the folder."""
        if resume and overwrite:
            raise InputError("Give --resume to go on, or --overwrite to begin again, not both.")
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Name a folder for what is learned.")
        if resume and not self._state.is_file():
            raise InputError(
                f"{self.path} holds nothing to resume. Check -o, or leave --resume out."
            )
        with refusing(self.path):
            made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
        try:
            with locked(self.path):
                for file in self._own_files():
                    if not (resume or overwrite):
                        raise InputError(
                            f"{file} exists. Give --resume to go on, --overwrite to begin again, "
                            "or -o for another folder."
                        )
                    check_writable(file, overwrite=True)
                yield
        finally:
            with suppress(OSError):  # it is not empty
                for folder in made:
                    folder.rmdir()

    def begin(self, state: State) -> None:
        """Earlier trials go only once the new state is saved."""
        self.save(state)
        self.clear(but=self._state)

    def clear(self, but: Path | None = None) -> None:
        """Files that learning did not write stay."""
        for file in [file for file in self._own_files() if file != but]:
            with locked(file), refusing(file):
                file.unlink()

    def save(self, state: State) -> None:
        facts = {"format_version": _FORMAT_VERSION, "setup": state.setup, "runs": state.runs}
        facts |= {key: getattr(state, key) for key in _KEYS}
        with replacing(self._state) as partial, partial.open("wb") as file:
            np.savez(
                file,
                facts=json.dumps(facts | {"trials": [asdict(trial) for trial in state.trials]}),
                signature=state.signature,
                next_tape=state.next_tape,
                best_tape=state.best_tape,
            )

    def setting(self, key: str) -> Any:
        """What the saved state's experiment has at a dotted key."""
        return dict(leaves(self._saved().setup)).get(key)

    def _saved(self) -> State:
        try:
            with np.load(self._state) as file:
                facts = json.loads(str(file["facts"]))
                if facts["format_version"] != _FORMAT_VERSION:
                    raise ValueError
                arrays = [file[key] for key in ("signature", "next_tape", "best_tape")]
            keys = [dict(facts.get(key, {})) for key in _KEYS]
            trials = [Trial(**trial) for trial in facts["trials"]]
            return State(
                facts["setup"], arrays[0], arrays[1], arrays[2], trials, facts["runs"], *keys
            )
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            raise InputError(
                f"{self._state} is damaged, or of another version. Learn anew from {self.experiment}."
            ) from None

    def load(self, fresh: State) -> State:
        """The saved state, if it is of the same experiment as `fresh`."""
        saved = self._saved()
        old, new = dict(leaves(saved.setup)), dict(leaves(fresh.setup))
        changed = sorted(key for key in old | new if old.get(key) != new.get(key))
        scale = np.abs(fresh.signature).max(axis=0)
        if not changed and not (
            saved.signature.shape == fresh.signature.shape
            and (np.abs(saved.signature - fresh.signature) <= 1e-6 * scale).all()
        ):
            changed = ["the reference or the feedforward that its files give"]
        if changed:
            raise InputError(
                f"{self.path} was learned on a different experiment: it differs in "
                f"{', '.join(changed[:4])}. Resume with the same one, or give -o another folder."
            )
        return saved

    def recording(self, trial: int) -> Path:
        """A name that no earlier run of this trial has."""
        names = (f"trial-{trial:03}{f'-{n}' if n > 1 else ''}.h5" for n in count(1))
        return next(self.path / name for name in names if not (self.path / name).exists())

    def write_tape(self, tape: Floats, first_tick: int, period: float) -> None:
        """With every digit, so that a replay is exact."""
        names = ["u"] if tape.shape[1] == 1 else [f"u{i + 1}" for i in range(tape.shape[1])]
        lines = [",".join(["t", *names])]
        for tick, row in enumerate(tape.tolist(), first_tick):
            lines.append(",".join([f"{tick * period:.12g}", *map(repr, row)]))
        with replacing(self.tape) as partial:
            partial.write_text("\n".join(lines) + "\n", encoding="ascii")

    def _own_files(self) -> list[Path]:
        named = [self._state, self.tape, path_beside(self.tape), self.experiment]
        return [f for f in named if f.exists()] + sorted(
            self.path.glob("trial-[0-9][0-9][0-9]*.h5")
        )
