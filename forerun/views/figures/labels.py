"""Axes with units and SI prefixes, and text from a user's file that stays text."""

import math
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from forerun.units import with_unit
from forerun.views.figures.style import literal

INK, GREY, ALARM = "#222222", "#8A8A8A", "#C62828"

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain(text: str, most: int = 40) -> str:
    """One line of at most `most` characters, of which Matplotlib interprets none."""
    line = "".join(each if each.isprintable() else " " for each in text)
    return literal(line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}")


def grouped(unit: str) -> str:
    """The unit in brackets, if a power or a further factor would otherwise bind to part of it."""
    return unit if unit.isalpha() or not unit else f"({unit})"


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The scale and the unit in which to show values up to `size`: 4e-9, "m" gives 1e-9, "nm"."""
    if not 0 < size < math.inf:
        return 1.0, unit
    number, _, shown = with_unit(size, unit).partition(" ")
    if shown != unit.rstrip():
        return 10.0 ** round(math.log10(size / float(number))), shown
    if 1e-2 <= size < 1e5:
        return 1.0, unit
    exponent = max(3 * math.floor(math.log10(size) / 3), -300)
    return 10.0**exponent, f"{power_of_ten(exponent)} {unit}".rstrip()


def label_axis(axis: Axis, name: str, unit: str) -> None:
    """Label a linear axis whose limits are settled, with the prefix that suits them."""
    scale, shown = prefixed(max(map(abs, _limits(axis))), unit)
    axis.set_major_formatter(FuncFormatter(lambda value, _: signed(round(value / scale, 11))))
    _set_label(axis, name, shown)


def label_log_axis(axis: Axis, name: str, unit: str = "", ticks: int = 7) -> None:
    """Label a logarithmic axis. Where the unit takes prefixes, each tick has its own."""

    def tick(value: float, _: object) -> str:
        if takes_prefix and 1e-15 <= value < 1e12:
            return with_unit(value, unit)
        power = power_of_ten(round(math.log10(value)))
        return f"{power} {unit}" if takes_prefix else power

    takes_prefix = with_unit(1e-3, unit) == f"1 m{unit}"
    low, high = sorted(_limits(axis))
    if high < 20 * low:  # too narrow to hold two powers of ten
        axis.axes.set(**{f"{axis.axis_name}lim": (low / 5, high * 5)})  # type: ignore[attr-defined]
    axis.set_major_locator(LogLocator(numticks=ticks))
    axis.set_major_formatter(FuncFormatter(tick))
    axis.set_minor_formatter(NullFormatter())
    _set_label(axis, name, "" if takes_prefix else unit)


def signed(value: float, digits: int = 12) -> str:
    """A number with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def joined(names: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(names))


def key_above(axes: Axes) -> None:
    """The legend of what has a label, on the title's line, where it hides no data."""
    handles, labels = axes.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        axes.legend(
            unique.values(),
            unique.keys(),
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(unique),
            fontsize=8,
            borderaxespad=0.1,
            handlelength=1.5,
            handletextpad=0.4,
            columnspacing=1.0,
        ).set_in_layout(False)


def remark(axes: Axes, text: str) -> None:
    """Say why the axes are empty."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set_yticks([])


def _set_label(axis: Axis, name: str, unit: str) -> None:
    """A y axis is short, so there a long label takes a further line."""
    lines = [plain(line, 24 if axis is axis.axes.yaxis else 60) for line in name.rsplit("\n", 1)]
    if unit and axis is axis.axes.yaxis and len(lines[-1] + unit) > 11:
        lines.append(f"({plain(unit, 20)})")
    elif unit:
        lines[-1] += f" ({plain(unit, 20)})"
    axis.set_label_text("\n".join(lines))


def _limits(axis: Axis) -> tuple[float, float]:
    axes = axis.axes
    return axes.get_xlim() if axis is axes.xaxis else axes.get_ylim()


def power_of_ten(exponent: int) -> str:
    return {0: "1", 1: "10"}.get(exponent, f"10{str(exponent).translate(_SUPERSCRIPTS)}")
