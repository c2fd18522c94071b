"""`tune`."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from forerun.errors import DesignError, InputError, naming
from forerun.offline_design.cascade import build_cascade
from forerun.offline_design.feedback import MARGINAL, build_feedback
from forerun.offline_design.linear import spectral_radius
from forerun.offline_design.model import Model
from forerun.offline_design.stability import Margins, cascade_findings
from forerun.offline_design.tuning.axes import Wanted, tune_axes
from forerun.offline_design.tuning.search import Proposal
from forerun.offline_design.tuning.sensing import caused_input
from forerun.offline_design.tuning.specification import LoopSpecification
from forerun.schema.feedback import FeedbackTable
from forerun.units import parse_frequency, with_unit
from forerun.workflow.commands.consent import require_trust
from forerun.workflow.commands.destinations import output_path
from forerun.workflow.commands.tune_sensing import Levels, sensing_of
from forerun.workflow.experiments.experiment import Experiment
from forerun.workflow.experiments.extending import source_file, write_extension
from forerun.workflow.experiments.loading import PathLike, Source, load_tables
from forerun.workflow.experiments.overrides import Overrides
from forerun.workflow.planning.devices import feedback_delay_ticks
from forerun.workflow.planning.operating_point import tracked_outputs

_KEPT_OF_A_CASCADE = (
    "velocity_output",
    "velocity_measured",
    "max_velocity",
    "velocity_feedforward",
)


@dataclass(frozen=True)
class Tuning:
    """A proposed controller.

    Attributes:
        feedback: The [feedback] table.
        margins: Those of the table's very numbers, on the sampled loop with all its delay.
        request: What the loop was held to, defaults included.
        file: The experiment that was written, if any.
        loops: The margins of a cascade's two loops, or of each of several axes with the others
            closed. Of those axes, `margins` has the least.
        by_input: For sensors that are not ideal, what each input gets of them: its jump for one
            `step`, its deviation by `noise`, and the `most` that a step and three deviations may be.
    """

    feedback: dict[str, Any]
    margins: Margins
    request: LoopSpecification
    notes: tuple[str, ...] = ()
    file: Path | None = None
    loops: dict[str, Any] = field(default_factory=dict)
    by_input: list[dict[str, Any]] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """What --json prints."""
        return asdict(self) | {"file": self.file and str(self.file), "notes": list(self.notes)}

    def as_toml(self) -> str:
        """The table, ready to paste, under its margins as comments."""
        lines = [*(f"# {line}" for line in self.remarks()), "[feedback]"]
        for key, value in self.feedback.items():
            if key == "filters" and value:
                rows = (", ".join(f"{k} = {json.dumps(v)}" for k, v in f.items()) for f in value)
                lines += ["filters = [", *(f"    {{ {row} }}," for row in rows), "]"]
            elif key == "cascade":
                lines += [f"cascade.{name} = {json.dumps(each)}" for name, each in value.items()]
            else:
                lines.append(f"{key} = {json.dumps(value)}")
        return "\n".join(lines)

    def remarks(self) -> list[str]:
        margins = self.margins
        gains = [
            f"{decibels:+.1f} dB at {with_unit(hertz, 'Hz')}"
            for decibels, hertz in (
                (margins.gain_margin_db, margins.gain_margin_hz),
                (margins.lower_gain_margin_db, margins.lower_gain_margin_hz),
            )
            if decibels is not None and hertz is not None
        ]
        # In ASCII, since the text is piped into files whatever the console's encoding.
        return [
            f"Tuned for {self.request}.".replace("°", " deg"),
            f"crossover         {margins.crossover_hz:.4g} Hz",
            f"phase margin      {margins.phase_margin_deg:.1f} deg",
            f"gain margin       {', '.join(gains).replace('µ', 'u') or 'unlimited'}",
            f"peak sensitivity  {margins.peak_sensitivity:.2f}",
            *(_loop_remark(name, loop) for name, loop in self.loops.items()),
            *(
                _input_remark(n, len(self.by_input), e)
                for n, e in enumerate(self.by_input, start=1)
            ),
            *self.notes,
        ]


def _loop_remark(name: str, loop: dict[str, Any]) -> str:
    keys = {
        "crossover_hz": "{:.4g} Hz",
        "phase_margin_deg": "{:.1f} deg",
        "gain_margin_db": "{:+.1f} dB",
    }
    figures = (form.format(loop[key]) for key, form in keys.items() if loop.get(key) is not None)
    return f"{name.replace('_', ' '):<18}{', '.join(figures)}"


def _input_remark(number: int, count: int, caused: dict[str, Any]) -> str:
    unit = f" {caused['unit']}".rstrip().replace("µ", "u").encode("ascii", "replace").decode()
    forms = {"step": "{:.3g}{} for one step of the sensor", "noise": "{:.3g}{} rms from its noise"}
    figures = (form.format(caused[key], unit) for key, form in forms.items() if caused[key])
    name = f"input {number}" if count > 1 else "input"
    return f"{name:<18}{', '.join(figures) or 'nothing from the sensors'}"


def tune(
    experiment: Source,
    output: PathLike | None = None,
    *,
    bandwidth: float | str | None = None,
    phase_margin: float | None = None,
    gain_margin: float | None = None,
    peak_sensitivity: float | None = None,
    cascade: bool | None = None,
    sensor_step: Levels = None,
    sensor_noise: Levels = None,
    max_input_noise: Levels = None,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
) -> Tuning:
    """Propose feedback for each axis: the fastest with the margins, or the best with the bandwidth.

    Args:
        experiment: As for `design`. Of its [feedback], only `error` and `mixing` are kept, and
            a cascade's sensor, limit and feedforward.
        output: Where to write an experiment that extends it with the proposal.
        bandwidth: The crossover frequency, in Hz.
        phase_margin: The least, in degrees.
        gain_margin: The least, in dB, both up and down.
        peak_sensitivity: The most, as a ratio.
        cascade: Whether to propose a cascade or a PID. By default, whichever [feedback] has.
        sensor_step, sensor_noise: The readings' quantisation, and the standard deviation of their
            noise; one value, or one for each output. By default, those of the double.
        max_input_noise: The most input that one step and three deviations may cause. By default a tenth
            of what the reference needs.
        allow_code: Let `output` name the user's code that a plan or recording file names.

    Raises:
        DesignError: No such loop was found. The message gives the plant's bounds.

    Example:
        >>> tune("stage", phase_margin=37, gain_margin=14).margins.crossover_hz > 2.8
        True
    """
    hertz = parse_frequency(bandwidth) if isinstance(bandwidth, str) else bandwidth
    request = LoopSpecification(hertz, phase_margin, gain_margin, peak_sensitivity)
    path = output_path(output, overwrite)
    if path and path.resolve() == source_file(experiment):
        raise InputError(f"{path} cannot extend itself. Name another file, or paste the table.")
    if path:  # an experiment file runs its code unasked
        require_trust(experiment, allow_code, on_device=True)
    tables = load_tables(experiment, overrides)
    old = tables.get("feedback")
    old = old if isinstance(old, dict) else {}
    kept = {key: old[key] for key in ("error", "mixing") if key in old}
    own = old["cascade"] if isinstance(old.get("cascade"), dict) else None
    is_cascade = own is not None if cascade is None else cascade
    unchanged = {key: value for key, value in (own or {}).items() if key in _KEPT_OF_A_CASCADE}
    stand_in = {"cascade": unchanged | {"position_kp": 0, "velocity_kp": 0}} if is_cascade else {}
    with naming(experiment):
        loaded = Experiment.from_tables(tables | {"feedback": kept | stand_in})
        period, plant, driver = loaded.loop.seconds, loaded.plant.plant, loaded.driver
        declared = driver.declare(period, plant.inputs, plant.outputs)
        queue = feedback_delay_ticks(driver, declared, period) * period
        tracked = tuple(tracked_outputs(loaded.plant).tolist())
        model = Model(plant, period, declared.delay + driver.delay + queue, tracked)
        sensing = sensing_of(loaded, model, sensor_step, sensor_noise, max_input_noise)
        wanted = Wanted(request, sensing, loaded.feedback.mixing, _velocities(loaded, model))
        proposal, notes = _proposed(model, wanted, is_firm=max_input_noise is not None)
        table = proposal.table | {key: getattr(loaded.feedback, key) for key in kept}
        if is_cascade:
            table["cascade"] |= unchanged
        feedback = build_feedback(
            FeedbackTable.model_validate(table | {"error": "reference"}), model
        )
    caused = caused_input(model.sampled, feedback, period, sensing)
    by_input = [
        {"step": step, "noise": noise, "most": most if most < math.inf else None, "unit": unit}
        for step, noise, most, unit in zip(
            *(each.tolist() for each in (*caused, sensing.most)),
            np.resize(loaded.plant.input_unit or [""], plant.inputs).tolist(),
            strict=True,
        )
    ]
    loops: dict[str, Any] = {
        f"output {n + 1}": asdict(m)
        for n, m in zip(model.tracked_outputs, proposal.axes, strict=False)
    }
    loops |= cascade_findings(model.sampled, feedback, period)
    if queue:
        length = with_unit(queue, "s", 6).replace("µ", "u")
        notes.append(f"These count the queue's {length} as delay in the feedback.")
    if table.get("error") == "nominal" and spectral_radius(model.sampled.system.a) > 1 + MARGINAL:
        table["error"] = "reference"
        notes.append('The plant is unstable, so error = "nominal" cannot be kept.')
    tuning = Tuning(
        table,
        proposal.margins,
        proposal.request,
        tuple(notes),
        None,
        loops,
        [] if sensing.is_ideal else by_input,
    )
    if path is None:
        return tuning
    write_extension(
        path, experiment, overrides, _replacing(old, table), "\n".join(tuning.remarks()), overwrite
    )
    return replace(tuning, file=path.absolute())


def _velocities(experiment: Experiment, model: Model) -> tuple[int, ...] | None:
    if not (table := experiment.feedback.cascade):
        return None
    sensors = build_cascade(table, model).sensors[model.tracked_outputs] + 1
    # The model has none of the driver's measured channels.
    return tuple(int(each) if each <= model.outputs else 0 for each in sensors)


def _proposed(model: Model, wanted: Wanted, is_firm: bool) -> tuple[Proposal, list[str]]:
    """A limit on the sensors' effect that the user did not give yields to what they did ask for."""
    sensing = wanted.sensing
    try:
        found = tune_axes(model, wanted)
        return found, list(found.notes)
    except DesignError:
        if sensing.is_ideal or np.isinf(sensing.most).all():
            raise
    found = tune_axes(model, replace(wanted, sensing=replace(sensing, most=sensing.most * np.inf)))
    if is_firm:
        raise DesignError(
            f"Every loop found with {found.request} passes more than --max-input-noise from the "
            "sensors to the input. Allow more, or ask for less."
        )
    note = "This loop passes much of the sensor's step and noise on. A slower one would pass less."
    return found, [*found.notes, note]


def _replacing(old: dict[str, Any], table: dict[str, Any]) -> Overrides:
    """The changes that leave nothing of the old table."""
    keys = dict.fromkeys(old) | table
    if "derivative_on" in old:
        keys["derivative_on"] = "error"
    return {f"feedback.{key}": value for key, value in keys.items()}
