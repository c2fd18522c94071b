"""An identified model as a few lines of text."""

import math
from dataclasses import asdict, astuple
from itertools import starmap
from pathlib import Path

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from forerun.arrays import Complexes
from forerun.offline_design.identification.result import Identification, Misfit
from forerun.units import with_unit
from forerun.views.summaries import Rows, block


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def headline(found: Identification, name: str) -> str:
    if found.rigid_body:
        return f"{name}: a rigid body with friction"
    return f"{name}: order {len(found.poles)} with {len(found.zeros)} zero(s)"


def identification_summary(found: Identification, name: str, model: Path | None) -> Group:
    best, spread = found.suggested, found.deviations
    assert spread is not None
    delay = with_unit(found.delay, "s", 4)
    delay += f" ± {with_unit(spread.delay, 's', 2)}" if spread.delay else ""
    if found.response.io_delay:
        delay += f", beside the driver's {with_unit(found.response.io_delay, 's', 4)}"
    rows: Rows = [("data", _data(found))]
    if found.rigid_body and found.rigid_body_deviation:
        pairs = zip(astuple(found.rigid_body), astuple(found.rigid_body_deviation), strict=True)
        rows += zip(asdict(found.rigid_body), starmap(_within, pairs), strict=True)
        rows += [("delay", delay), ("fit", f"{100 * (found.misfit.fit or 0):.2f}% of the input")]
    else:
        rows += _root_rows("poles", found.poles, spread.poles)
        rows += _root_rows("zeros", found.zeros, spread.zeros)
        rows += [] if math.isnan(found.gain) else [("gain", _within(found.gain, spread.gain))]
        rows += [*_steady_rows(found), ("delay", delay), ("misfit", _misfit(found, found.misfit))]
        rows += [("validation", f"{_misfit(found, found.validation)}, on {found.validated_on}")]
    has_choice = len(found.orders) > 1
    rows += [("suggested", f"--order {best.order} --zeros {best.zeros}")] * has_choice
    rows += [("model", str(model))] * bool(model)
    below = _orders(found) if has_choice else Text(_gains_table(found))
    notes = (Text(note, "yellow") for note in found.notes)
    return Group(block(headline(found, name), rows), Text(), below, *notes)


def _data(found: Identification) -> str:
    names = f"{', '.join(found.inputs)} to {', '.join(found.outputs)}; " * bool(found.inputs)
    if found.traces and found.period:
        count, period = len(found.traces.u), with_unit(found.period, "s", 4)
        return f"{names}{count} samples, {period} apart, fitted in time"
    low, high = (with_unit(hertz, "Hz") for hertz in found.response.frequency[[0, -1]])
    return f"{names}{len(found.response)} lines from {low} to {high}"


def _within(value: float, deviation: float) -> str:
    return f"{value:.6g} ± {deviation:.2g}"


def _steady_rows(found: Identification) -> Rows:
    if found.steady_gain is None:
        return []
    gains, sizes = np.atleast_2d(found.steady_gain, found.steady_gain_deviation)
    lines = [",  ".join(map(_within, *pair)) for pair in zip(gains, sizes, strict=True)]
    return [("" if index else "steady gain", line) for index, line in enumerate(lines)]


def _gains_table(found: Identification) -> str:
    if not (body := found.rigid_body):
        return ""
    keys = {"acceleration": body.mass, "velocity": body.viscous}
    keys |= {"friction": body.coulomb, "offset": body.offset}
    lines = (f"{key} = {value:.6g}" for key, value in keys.items())
    return "\n".join(["[feedforward]", 'method = "gains"', *lines])


def _root_rows(label: str, roots: Complexes, deviations: Complexes) -> Rows:
    rows: Rows = []
    for root, deviation in sorted(zip(roots, deviations, strict=True), key=lambda p: abs(p[0])):
        if root.imag < 0:
            continue
        value = f"{root.real:.6g} ± {root.imag:.6g}j" if root.imag else f"{root.real + 0:.6g}"
        words = with_unit(abs(root) / (2 * math.pi), "Hz", 4) if root else "at the origin"
        if root.imag:
            words += f", damping {abs(root.real / abs(root)):.3g}"
        elif root:
            words += f", time constant {with_unit(1 / abs(root), 's', 4)}"
        share = abs(deviation / root) if root else 0.0
        words += (
            "" if not root else f", to {100 * share:.2g}%" if share < 0.99 else ", poorly known"
        )
        words += ", unstable" if root.real > 0 else ""
        rows.append(("" if rows else f"{label}, rad/s", f"{value:<24}  {words}"))
    return rows


def _misfit(found: Identification, misfit: Misfit) -> str:
    if found.domain == "time" and misfit.fit is not None:
        return f"time fit {100 * misfit.fit:.2f}%"
    text = f"median {percent(misfit.median)}, largest {percent(misfit.max)}"
    return text if misfit.fit is None else f"{text}, time fit {100 * misfit.fit:.2f}%"


def _orders(found: Identification) -> Table:
    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2))
    for heading in ("order", "zeros", "misfit", "held out", "score"):
        table.add_column(heading, justify="right")
    for each in found.orders:
        misfits = map(percent, (each.misfit, each.validation_misfit))
        style = "bold" if each is found.suggested else None
        table.add_row(str(each.order), str(each.zeros), *misfits, f"{each.score:.0f}", style=style)
    return table
