"""Plans that no design would give: any part beside any other, with random numbers in each."""

from dataclasses import replace
from functools import cache

import numpy as np

import forerun
from forerun import plan as parts
from forerun.plan import control, players
from forerun.plant import StateSpace
from tests.plants import experiment

PERIOD, TICKS = 0.01, 150
SINES = {"kind": "sines", "amplitudes": [0.5, 0.2], "omegas": [3.0, 11.0]}
REFERENCES = [
    {"kind": "move", "height": 1.0, "time": 0.5},
    {"kind": "sequence", "repeat": True, "moves": [{"height": 0.3, "time": 0.2, "dwell": 0.1}]},
    {"kind": "terms", "terms": [{"polynomial": [1, 1]}, {"polynomial": 1, "rate": -1, "omega": 9}]},
    {"kind": "steps", "times": [0, 0.6], "levels": [1, -0.5], "filter_time": 0.3, "online": True},
    {"kind": "measured", "channel": 1, "levant_bound": 30, "filter_order": 3},
    {
        "kind": "measured",
        "channel": 1,
        "filter_time": 0.2,
        "shaper": {"kind": "zvd", "frequency": 4},
    },
    SINES,
]


@cache
def _designed(inputs, outputs, reference):
    rng = np.random.default_rng([inputs, outputs])
    plant = {
        "A": np.diag([-2.0, -5.0, -9.0]),
        "B": rng.normal(size=(3, inputs)),
        "C": rng.normal(size=(outputs, 3)),
    }
    offered = {"signal": SINES, "enters": "nowhere", "measured": True}
    reference = REFERENCES[reference]
    if "channel" in reference:
        reference = reference | {"channel": [1] * outputs}
    tables = {"reference": reference, "driver": {"disturbances": [offered]}}
    return forerun.design(experiment(plant, period=PERIOD, duration=TICKS * PERIOD, **tables))


class _Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.inputs, self.outputs = self.whole(1, 3), self.whole(1, 2)
        self.plan = _designed(self.inputs, self.outputs, seed % len(REFERENCES))

    def whole(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def maybe(self, chance=0.5):
        return bool(self.rng.random() < chance)

    def numbers(self, *shape):
        return self.rng.normal(0, 0.4, shape)

    def sizes(self, *shape):
        return self.rng.uniform(0.1, 1, shape)

    def gains(self, rows):
        return self.sizes(rows, self.outputs) * (self.rng.random((rows, self.outputs)) < 0.7)

    def system(self, inputs, outputs, feedthrough=1):
        order = self.rng.choice([0, 1, 3, 14])
        a = self.numbers(order, order) / max(order, 1) ** 0.5
        b, c = self.numbers(order, inputs), self.numbers(outputs, order)
        return StateSpace(a, b, c, feedthrough * self.numbers(outputs, inputs))

    def tape(self, columns):
        tape = parts.Tape(self.numbers(self.whole(8, 20), columns), self.whole(-9, 5))
        if self.maybe():
            return replace(tape, cycle_rows=7, cycle_rise=0.1 * self.numbers(columns))
        tail = _designed(1, 1, len(REFERENCES) - 1).reference.mixed(self.numbers(columns, 1))
        return replace(tape, tail=tail) if self.maybe() else tape

    def feedforward(self, kind):
        drives_setpoint = kind in ("weights", "filter") and self.maybe(0.3)
        results, outputs = self.outputs if drives_setpoint else self.inputs, self.outputs
        player, preview = None, self.whole(0, 3) * PERIOD / 2
        if kind == "weights":
            player = parts.WeightsPlayer(0.2 * self.numbers(3, results, outputs), preview)
        elif kind == "gains":
            player = parts.GainsPlayer(1e-4 * self.numbers(5, results, outputs), preview)
        elif kind == "lifted":
            frame = self.whole(1, 6)
            inverse = self.numbers(frame * results, 4)
            player = parts.LiftedPlayer(inverse, self.tape(4), frame, self.whole(0, frame - 1))
        elif kind == "tape":
            player = parts.TapePlayer(self.tape(results))
        elif kind == "filter":
            system = self.system(2 * outputs, results)
            player = parts.FilterPlayer(system, self.numbers(4), preview, derivatives=1)
        elif kind == "measuring":
            player = parts.FilterPlayer(self.system(1, results), self.numbers(2), measured=0)
        added = None
        if kind == "gains" or (not drives_setpoint and self.maybe(0.3)):
            added = players.Compensation(
                self.numbers(self.inputs, outputs),
                self.numbers(self.inputs),
                self.sizes(outputs) * self.maybe(),
                0.01 * self.sizes(outputs),
                preview,
            )
        return parts.Feedforward(kind, player, drives_setpoint, added)

    def feedback(self):
        inputs, outputs, sections = self.inputs, self.outputs, self.whole(0, 2)
        chosen = {}
        if self.maybe(0.3):
            chosen["system"] = self.system(outputs, inputs)
        if self.maybe():
            chosen["nominal"] = parts.SampledPlant(
                self.system(inputs, outputs, 0), self.whole(0, 2)
            )
        if self.maybe(0.4):
            chosen["cascade"] = control.Cascade(
                self.gains(4),
                [
                    self.rng.choice([-1, outputs - 1 if c + 1 < outputs else -1])
                    for c in range(outputs)
                ],
                0.1 * self.sizes(outputs),
                self.sizes(outputs) * self.maybe(),
                self.sizes(outputs),
            )
        if self.maybe(0.4):
            system = self.system(2 * outputs, inputs)
            chosen["controller"] = control.Controller(system, self.numbers(system.order, inputs))
        if self.maybe(0.4):
            system = self.system(inputs + outputs, outputs)
            chosen["estimator"] = control.Estimator(system, self.whole(0, 2))
        return parts.Feedback(
            self.gains(3) * [[1], [3], [0.02]],
            0.05 * self.sizes(outputs),
            self.maybe(),
            np.hstack([2 * self.numbers(sections, 3), 0.4 * self.sizes(sections, 2)]),
            2 * self.numbers(inputs, outputs),
            **chosen,
        )

    def limits(self, point):
        limits = self.plan.limits
        if self.maybe(0.7):
            spans = [[-1], [1]] * self.sizes(2, self.inputs)
            limits = replace(
                limits,
                input_range=point.input + spans,
                safe_input=point.input + 0.2 * spans[0],
                slew=40 * self.sizes(self.inputs),
            )
        guards = {
            "output_range": point.output + [[-0.05], [0.05]] * self.sizes(2, self.outputs),
            "following_error": self.sizes(self.outputs),
            "start_error": self.sizes(self.outputs),
            "max_saturated_ticks": self.whole(0, 20),
        }
        armed = {name: value for name, value in guards.items() if self.maybe(0.12)}
        return replace(limits, ramp_ticks=self.whole(0, 4), **armed)

    def change(self, tick, feedback, choices):
        tuned = 1e-4 * self.numbers(*players.gains_shape(self.inputs, self.outputs))
        tuned[:, -1 - self.outputs :] *= 1e4
        return parts.Change(
            tick=int(tick),
            feedforward=self.whole(0, choices - 1) if self.maybe(0.7) else None,
            gains=feedback.live_gains * self.gains(len(feedback.live_gains))
            if self.maybe()
            else (),
            setpoint=self.numbers(self.outputs) if self.maybe(0.3) else (),
            stop=self.maybe(0.03),
            at_once=self.maybe(0.2),
            feedforward_gains=tuned if self.maybe(0.3) else (),
        )


def random_plan(seed):
    dice = _Dice(seed)
    kinds = ["none", "weights", "gains", "lifted", "tape", "filter", "measuring"]
    feedforwards = tuple(map(dice.feedforward, dice.rng.choice(kinds, dice.whole(1, 4)).tolist()))
    point, feedback = dice.plan.operating_point, dice.feedback()
    if dice.maybe():
        point = replace(point, input=dice.numbers(dice.inputs), output=dice.numbers(dice.outputs))
    ticks = np.sort(dice.rng.integers(-5, TICKS, dice.rng.choice([0, 3, 10])))
    return replace(
        dice.plan,
        first_tick=dice.whole(-12, 3),
        feedforwards=feedforwards,
        feedback=feedback,
        limits=dice.limits(point),
        operating_point=point,
        changes=tuple(dice.change(tick, feedback, len(feedforwards)) for tick in ticks),
        switch_ticks=dice.whole(0, 25),
        excitation=dice.tape(dice.inputs) if dice.maybe(0.3) else None,
        repair=None,
    )
