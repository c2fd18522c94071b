"""The signals of a stretch of ticks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from forerun.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Samples:
    """One row for each tick that ran; a missed tick shows as a jump in `tick`.

    Attributes:
        tick: The tick's number, which is 0 where the reference starts.
        t: Its time in seconds, tick × period.
        latency: Seconds from its deadline to its release.
        r: The reference, as (ticks, outputs).
        y: The reading, taken before u was written; NaN if the device gave no fresh one.
        u: The input written, as (ticks, inputs): u_ff + u_fb within the limits.
        u_ff: The feedforward input, with any excitation.
        u_fb: The feedback input.
        measured: Further channels that the driver reads, as (ticks, channels).
    """

    tick: Integers
    t: Floats
    latency: Floats
    r: Floats
    y: Floats
    u: Floats
    u_ff: Floats
    u_fb: Floats
    measured: Floats

    @property
    def error(self) -> Floats:
        """r − y."""
        return self.r - self.y

    def __len__(self) -> int:
        return len(self.tick)

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(*(getattr(self, name)[rows] for name in SIGNALS))

    def __repr__(self) -> str:
        return f"Samples({len(self)} ticks)"

    @classmethod
    def join(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in SIGNALS))

    def columns(self) -> dict[str, Floats | Integers]:
        """One flat column for each channel: "y" where there is one, else "y1", "y2" and so on."""
        columns = {}
        for name in SIGNALS:
            values = getattr(self, name)
            if values.ndim == 1:
                columns[name] = values
                continue
            for channel, column in enumerate(values.T, start=1):
                columns[name if values.shape[1] == 1 else f"{name}{channel}"] = column
        return columns


SIGNALS = tuple(field.name for field in fields(Samples))
