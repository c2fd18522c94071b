"""The models near a given one, among which a refit chooses."""

import math
from dataclasses import replace

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError
from forerun.offline_design.model import Model
from forerun.plant import Plant, Roots, StateSpace

# How far the model is taken to be off before any trial: each gain and frequency, and each damping
# ratio, by e to these powers; and its delay by these ticks or more.
_SHARE, _DAMPING, _DELAY = 0.1, 0.5, 2.0
# A mode without damping may gain about this much.
_SOME_DAMPING = 0.003
_MOST_PARAMETERS = 200


class Variations:
    """Each parameter is in units of its uncertainty, and the last is the delay.

    A root stays on its side of the axis, and an entry of a matrix that is 0 stays so.
    """

    def __init__(self, model: Model, slow: float) -> None:
        """`slow` is the speed in rad/s of a pole that viscous friction might give a free mass."""
        self._model, self._slow = model, slow
        plant = model.plant
        self._system = system = model.roots if model.is_scalar else plant.system
        if isinstance(system, Roots):
            count = len(system.zeros) + len(system.poles) + 1
        else:
            matrices = (system.a, system.b, system.c)
            count = sum(map(np.count_nonzero, matrices)) + system.inputs**2
        if count > _MOST_PARAMETERS:
            raise DesignError(
                f"[plant] has {count} numbers to refit; the limit is {_MOST_PARAMETERS}. Reduce the "
                "model, or learn a tape or gains."
            )
        self.lower, self.upper = np.full(count + 1, -np.inf), np.full(count + 1, np.inf)
        self._delay_unit = max(_DELAY * model.period, 3 * _SHARE * model.delay)
        self.lower[-1] = -plant.delay / self._delay_unit
        if model.is_discrete:
            self.lower[-1] = self.upper[-1] = 0.0

    def plant(self, parameters: Floats) -> Plant:
        system, given = self._system, self._model.plant
        delay = max(given.delay + parameters[-1] * self._delay_unit, 0.0)
        if isinstance(system, StateSpace):
            return replace(given, system=self._matrices(system, parameters[:-1]), delay=delay)
        of_zeros, of_poles, (of_gain, _) = np.split(parameters, [len(system.zeros), -2])
        zeros, poles = self._moved(system.zeros, of_zeros), self._moved(system.poles, of_poles)
        # The gain below the moved roots stays, so that they do not pull at it.
        centre, sizes = float(self._model.is_discrete), []
        for old, new in ((system.zeros, zeros), (system.poles, poles)):
            moving = old != centre
            sizes.append(np.abs((new[moving] - centre) / (old[moving] - centre)).prod())
        gain = system.gain * math.exp(_SHARE * of_gain) * sizes[1] / sizes[0]
        return replace(given, system=Roots(zeros, poles, float(gain)), delay=delay)

    def _moved(self, roots: Complexes, parameters: Floats) -> Complexes:
        """In the order of `Roots`, a pair's two parameters are its frequency and its damping."""
        is_discrete, moved = self._model.is_discrete, roots.astype(complex)
        for index, root in enumerate(roots):
            size = math.exp(_SHARE * parameters[index])
            if root.imag > 0:
                s = np.log(root) if is_discrete else root
                damping = (abs(s.real / abs(s)) + _SOME_DAMPING) * math.exp(
                    _DAMPING * parameters[index + 1]
                )
                damping = min(abs(damping - _SOME_DAMPING), 1 - 1e-6)
                s = (
                    size
                    * abs(s)
                    * complex(damping * (np.sign(s.real) or -1), math.sqrt(1 - damping**2))
                )
                moved[index] = np.exp(s) if is_discrete else s
                moved[index + 1] = moved[index].conjugate()
            elif not root.imag and is_discrete:
                moved[index] = math.copysign(abs(root) ** size, root.real)
            elif not root.imag:
                is_mass = not root and index > 0 and not roots[index - 1]
                moved[index] = -abs(parameters[index]) * self._slow if is_mass else root * size
        return moved

    def _matrices(self, system: StateSpace, parameters: Floats) -> StateSpace:
        centre = np.eye(system.order) * self._model.is_discrete
        rests: list[Floats] = [centre, 0 * system.b, 0 * system.c]
        matrices, first = [system.a.copy(), system.b.copy(), system.c.copy()], 0
        for matrix, rest in zip(matrices, rests, strict=True):
            used = matrix != 0
            factors = np.exp(_SHARE * parameters[first : first + used.sum()])
            matrix[used] += (matrix - rest)[used] * (factors - 1)
            first += used.sum()
        # One actuator may also push where another does.
        crossed = np.eye(system.inputs) + _SHARE / 4 * parameters[first:].reshape(system.inputs, -1)
        return StateSpace(matrices[0], matrices[1] @ crossed, matrices[2], system.d @ crossed)
