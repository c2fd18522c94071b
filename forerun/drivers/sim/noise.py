"""Seeded noise that is a function of the tick, so that a missed tick shifts nothing."""

import math

import numpy as np

from forerun.native import compiled, compiled_apart

# SplitMix64 (Steele, Lea and Flood, 2014).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@compiled
def _mix(state: np.uint64) -> np.uint64:
    state = state + _GOLDEN
    state = (state ^ (state >> np.uint64(30))) * _FIRST
    state = (state ^ (state >> np.uint64(27))) * _SECOND
    return state ^ (state >> np.uint64(31))


@compiled
def _uniform(bits: np.uint64) -> float:
    return (float(bits >> np.uint64(11)) + 0.5) * 2.0**-53


@compiled_apart
def normal(seed: int, stream: int, count: int) -> float:
    """A standard normal number, by Box and Muller's transform."""
    first = _mix(_mix(_mix(np.uint64(seed)) + np.uint64(stream)) ^ np.uint64(count))
    radius = math.sqrt(-2 * math.log(_uniform(first)))
    return radius * math.cos(2 * math.pi * _uniform(_mix(first)))
