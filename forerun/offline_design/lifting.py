"""The lifted plant of multirate feedforward, in the coordinates that condition it best.

Over a frame, an input changes the state by its integrals against the plant's modes, run backwards
from the frame's end. Any basis of those modes is a choice of state coordinates. An orthonormal one
leaves the lifted input matrix only the conditioning that the problem itself has: about 7 for the
stage, whose canonical form has 6e25.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from forerun.arrays import Complexes, Floats
from forerun.offline_design.panels import ORDER, Panels, merged, nodes, resolving, weights

_FRAMES_AT_ONCE = 256


@dataclass(frozen=True)
class Frame:
    """One frame, with a tick for each of the plant's poles.

    Attributes:
        edges: Panels that tile it, in seconds from its start.
        modes: The basis on them, one function for each state.
        kernel: The change of state from an input's values at the panels' nodes.
        input_matrix: The change of state from the inputs that are held through its ticks.
    """

    edges: Floats
    modes: list[Panels]
    kernel: Floats
    input_matrix: Floats

    def changes(self, signal: Panels, starts: Floats) -> Floats:
        """The change of state that `signal` brings about in each frame, as (frame, state).

        This is x_d[i + 1] − A·x_d[i] of Ohnishi's eq. (35), without subtracting like states.
        """
        offsets, length = nodes(self.edges).ravel(), self.edges[-1]
        parts = np.array_split(starts, -(-len(starts) // _FRAMES_AT_ONCE))
        changes = np.vstack([self._integrate(signal, part, offsets) for part in parts])
        # The signal may have a kink at any of its own edges, which quadrature must not straddle.
        frames = np.floor((signal.edges - starts[0]) / length).astype(int)
        inside = (frames >= 0) & (frames < len(starts))
        frames, kinks = frames[inside], signal.edges[inside]
        split = np.unique(frames)
        for group in np.array_split(split, max(len(split) // _FRAMES_AT_ONCE, 1)):
            if len(group):
                bounds = zip(
                    frames.searchsorted(group), frames.searchsorted(group, "right"), strict=True
                )
                cuts = [kinks[a:b] - starts[i] for i, (a, b) in zip(group, bounds, strict=True)]
                changes[group] = self._integrate_split(signal, starts[group], cuts)
        return changes

    def _integrate(self, signal: Panels, starts: Floats, offsets: Floats) -> Floats:
        values = signal((starts[:, None] + offsets).ravel()).real
        return values.reshape(len(starts), -1) @ self.kernel.T

    def _integrate_split(self, signal: Panels, starts: Floats, cuts: list[Floats]) -> Floats:
        grids = [merged(self.edges, each.clip(0, self.edges[-1])) for each in cuts]
        offsets = np.concatenate([nodes(grid).ravel() for grid in grids])
        sizes = [(len(grid) - 1) * ORDER for grid in grids]
        weighted = signal(np.repeat(starts, sizes) + offsets).real
        weighted = weighted * np.concatenate([weights(grid).ravel() for grid in grids])
        firsts = np.cumsum([0, *sizes[:-1]])
        return np.column_stack(
            [np.add.reduceat(m(offsets).real * weighted, firsts) for m in self.modes]
        )

    def steady_changes(self, s: Complexes) -> Complexes:
        """The same as a transfer function of the frame's start, at the square matrix `s`."""
        shifts = scipy.linalg.expm(nodes(self.edges).reshape(-1, 1, 1) * s)
        return np.tensordot(self.kernel, shifts, 1)


def lift_frame(poles: Complexes, period: float) -> Frame:
    n, length = len(poles), len(poles) * period
    # Seen from the frame's start, a stable mode grows: it is a transient that runs backwards.
    rates = -poles[np.argsort(np.abs(poles), kind="stable")]
    ticks = np.arange(n + 1) * period
    edges = merged(ticks, resolving(np.array([0.0, length]), rates))
    norms = np.sqrt(np.diff(edges)[:, None] / (2.0 * np.arange(ORDER) + 1)).ravel()

    # Arnoldi's process. Solving x' = rate·x + (the last function) brings in one more mode, and
    # repeated or close poles need no care.
    origin = length if rates[0].real > 0 else 0.0
    latest = Panels.fit(edges, lambda times: np.exp(rates[0] * (times - origin)))
    basis = np.zeros((0, len(norms)), dtype=complex)
    for k, rate in enumerate(rates):
        vector = (latest.lag(rate) if k else latest).series.ravel() * norms
        for _ in range(2):
            vector = vector - (basis.conj() @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        latest = Panels(edges, (basis[-1] / norms).reshape(-1, ORDER))
    real = np.linalg.svd(np.vstack([basis.real, basis.imag]), full_matrices=False)[2][:n] / norms
    # Scaled so that a state's change is of the size of the input.
    modes = [Panels(edges, row.reshape(-1, ORDER) / np.sqrt(length)) for row in real]

    kernel = np.array([mode(nodes(edges).ravel()).real for mode in modes]) * weights(edges).ravel()
    tick_of_node = np.floor(nodes(edges).mean(axis=1) / period).repeat(ORDER)
    return Frame(edges, modes, kernel, kernel @ (tick_of_node[:, None] == np.arange(n)))
