"""From [reference] to a waveform with exact derivatives."""

from dataclasses import dataclass, field
from typing import Any

from forerun.offline_design.model import Model
from forerun.offline_design.references.moves import move_waveform, sequence_waveform
from forerun.offline_design.references.shaping import build_shaper
from forerun.offline_design.references.sines import sines_waveform
from forerun.schema import reference as tables
from forerun.waveform import Waveform

__all__ = ["Reference", "build_reference", "build_shaper", "build_waveform"]


@dataclass(frozen=True)
class Reference:
    """The part of a reference that is known ahead.

    Attributes:
        is_online: Whether the loop's shaper adds a part that is not, which no tape can follow.
        findings: JSON values for the design's report.
    """

    waveform: Waveform
    is_online: bool = False
    findings: dict[str, Any] = field(default_factory=dict)


def build_waveform(table: tables.Reference, channels: int) -> Waveform:
    """The signal as it is written. Messages leave the table's name to the caller."""
    if isinstance(table, tables.Move):
        waveform = move_waveform(table, channels)
    elif isinstance(table, tables.Sequence):
        waveform = sequence_waveform(table, channels)
    elif isinstance(table, tables.Sines):
        waveform = sines_waveform(table, channels)
    else:
        waveform = Waveform.of([], channels)
    return waveform.delayed(table.start)


def build_reference(table: tables.Reference, model: Model) -> Reference:
    return Reference(build_waveform(table, model.outputs))
