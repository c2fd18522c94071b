"""The trials of a learning run as a table."""

import math

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from forerun.units import with_unit
from forerun.views.channels import (
    Channel,
    amount,
    channel_figures,
    listed,
    named_lines,
    stacked,
    stacked_names,
)
from forerun.views.summaries import Rows, block
from forerun.workflow.commands.learn import Learning


def outputs_by_trial(learning: Learning) -> list[list[Channel]]:
    units = learning.plan.output_units
    return [channel_figures(vars(trial), "output", units) for trial in learning.trials]


def _learned_rows(learning: Learning) -> Rows:
    if learning.tape:
        return [("cutoff", with_unit(learning.cutoff, "Hz")), ("tape", str(learning.tape))]
    numbers = {
        key.partition(".")[2]: v for key, v in learning.fitted.items() if key != "plant.gain"
    }
    return [(key, f"{v:.6g}") for key, v in numbers.items() if isinstance(v, float) and v]


def learning_summary(learning: Learning) -> Group:
    plan, best = learning.plan, learning.best
    ending = [Text(learning.message, "red" if learning.fault else "yellow")] * bool(
        learning.message
    )
    ending += [Text(note, "yellow") for note in learning.notes]
    if best is None:
        return Group(*ending)
    by_trial = outputs_by_trial(learning)
    first, kept = by_trial[0], by_trial[learning.trials.index(best)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in (
        "trial",
        *["output"] * (len(kept) > 1),
        "largest error",
        "rms",
        "peak input",
        "",
    ):
        table.add_column(heading, justify="right" if heading else "left", no_wrap=bool(heading))
    for trial, outputs in zip(learning.trials, by_trial, strict=True):
        remarks = [f"repeated {trial.repeats}×"] * bool(trial.repeats)
        remarks += ["update held by the limits"] * trial.limited
        cells = [
            str(trial.trial),
            *[stacked_names(outputs)] * (len(kept) > 1),
            stacked(outputs, "max_error"),
            stacked(outputs, "rms_error"),
            listed(channel_figures(vars(trial), "input", plan.input_units), "peak_input", 4),
            ", ".join(remarks),
        ]
        table.add_row(*map(Text, cells), style="bold green" if trial is best else "")

    def outcome(before: Channel, after: Channel) -> str:
        ratio = before["max_error"] / after["max_error"] if after["max_error"] else math.inf
        gain = f", {ratio:.4g}× below the first" if before["max_error"] > after["max_error"] else ""
        return f"{amount(after, 'max_error')}{gain}"

    rows = [
        ("largest error", named_lines(kept, map(outcome, first, kept), plan.outputs > 1)),
        *_learned_rows(learning),
        ("experiment", str(learning.experiment)),
    ]
    return Group(table, "", block(f"{plan.name}: trial {best.trial} is the best", rows), *ending)
