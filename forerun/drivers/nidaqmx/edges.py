"""Counts the edges of a card's sample clock by the host's. The card says "late", never how late."""

import math

from forerun.native import Struct, compiled

# Periods by which a release may come before the estimate of its edge.
_EARLY = 0.1
# How much faster than the card's clock the host's may run: two crystals, and NTP's 500 ppm.
_DRIFT = 1e-3

#: From `count_edges`: this edge has been counted already, so wait for the next.
AGAIN = -1


class Edges(Struct):
    period: float  # in the units of the host's clock
    started: bool
    latest: int  # the host's time of the present tick's edge, which the earliest releases reveal
    skipped: bool  # whether the wait before this one missed any


@compiled
def count_edges(edges: Edges, now: int, late: bool) -> int:
    """The edges missed by a wait that ended at `now`, or AGAIN. `late` is the card's own word."""
    if not edges.started:
        edges.started, edges.latest, edges.skipped = True, now, False
        return 0
    passed = math.floor((now - edges.latest) / edges.period + _EARLY)
    if passed < 1 and edges.skipped:
        return AGAIN
    # The card reports a slow wake-up only at the next wait, when it has been counted.
    passed = max(passed, 2 if late and not edges.skipped else 1)
    edges.skipped = passed > 1
    if edges.skipped:
        edges.latest += int(passed * edges.period + 0.5)
    else:
        edges.latest = min(now, edges.latest + int(edges.period * (1 + _DRIFT)) + 1)
    return passed - 1
