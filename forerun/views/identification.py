"""An identified model as a few lines of text."""

import math
from pathlib import Path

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
    return f"{name}: order {len(found.poles)} with {len(found.zeros)} zero(s)"


def identification_summary(found: Identification, name: str, model: Path | None) -> Group:
    response, best = found.response, found.suggested
    low, high = (with_unit(hertz, "Hz") for hertz in response.frequency[[0, -1]])
    delay = with_unit(found.delay, "s", 4)
    if response.io_delay:
        delay += f", beside the driver's {with_unit(response.io_delay, 's', 4)}"
    rows = [
        ("data", f"{len(response)} lines from {low} to {high}"),
        *_root_rows("poles", found.poles),
        *_root_rows("zeros", found.zeros),
        ("gain", f"{found.gain:.6g}"),
        ("delay", delay),
        ("misfit", _misfit(found.misfit)),
        ("validation", f"{_misfit(found.validation)}, on {found.validated_on}"),
        ("suggested", f"--order {best.order} --zeros {best.zeros}"),
        *([("model", str(model))] if model else []),
    ]
    notes = (Text(note, "yellow") for note in found.notes)
    return Group(block(headline(found, name), rows), Text(), _orders(found), *notes)


def _root_rows(label: str, roots: Complexes) -> Rows:
    rows: Rows = []
    for root in sorted(roots[roots.imag >= 0], key=abs):
        value = f"{root.real:.6g} ± {root.imag:.6g}j" if root.imag else f"{root.real + 0:.6g}"
        words = with_unit(abs(root) / (2 * math.pi), "Hz", 4) if root else "at the origin"
        words += f", damping {abs(root.real / abs(root)):.3g}" if root.imag else ""
        words += ", unstable" if root.real > 0 else ""
        rows.append(("" if rows else f"{label}, rad/s", f"{value:<24}  {words}"))
    return rows


def _misfit(misfit: Misfit) -> str:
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
