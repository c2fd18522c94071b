"""What the methods that filter the reference with an inverse of the sampled plant share."""

from typing import Any

from forerun.offline_design.methods.interface import Design, Problem
from forerun.plan import FilterPlayer
from forerun.units import with_unit


def filter_design(
    problem: Problem,
    player: FilterPlayer,
    findings: dict[str, Any] | None = None,
    notes: tuple[str, ...] = (),
) -> Design:
    """The design that plays `player`, from as early as its preview needs."""
    if player.measured is not None:
        return Design(player, findings=findings or {}, notes=notes)
    if problem.is_online and player.preview:
        notes += (
            "A reference that is shaped while the loop runs cannot be previewed, so the output "
            f"follows it {with_unit(player.preview, 's')} late.",
        )
    first = problem.first_tick_for(player.preview)
    return Design(player, first, player.preview, findings=findings or {}, notes=notes)
