"""Panels, which can be drawn each as a figure of its own or together on one sheet."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from forerun.views.figures.labels import ALARM, plain
from forerun.views.figures.style import COLOURS, check_figure_path, new_figure, save_figure

Draw = Callable[[Axes], None]
Pen = dict[str, Any]

# Inches: the full width of a two-column page, and what a title and an x axis take.
WIDTH = 7.16
_MARGINS = 0.65
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)))


def pen(index: int) -> Pen:
    """The colour and dashes of line `index`. The first 21 all differ."""
    cycle, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)]}


@dataclass(frozen=True)
class Panel:
    """Axes, one above another, that share their x axis.

    Attributes:
        name: Ends the name of the panel's own file.
        rows: What draws each of the axes.
        row_height: In inches.
        keyed: Whether its lines are those that the sheet's key explains.
    """

    name: str
    title: str
    rows: Sequence[Draw]
    row_height: float = 1.3
    keyed: bool = True

    @property
    def height(self) -> float:
        return len(self.rows) * self.row_height + _MARGINS


@dataclass(frozen=True)
class Sheet:
    """Lines of panels, with a key to the pens below them, and any alarms in red above."""

    lines: Sequence[Sequence[Panel]]
    key: dict[str, Pen] = field(default_factory=dict)
    alarms: Sequence[str] = ()
    width: float = WIDTH

    def apart(self) -> dict[str, "Sheet"]:
        """Each panel on a sheet of its own, as wide as it was here."""
        return {
            panel.name: replace(
                self,
                lines=[[panel]],
                key=self.key if panel.keyed else {},
                width=self.width / len(line),
            )
            for line in self.lines
            for panel in line
        }

    def draw(self) -> Figure:
        heights = [max(panel.height for panel in line) for line in self.lines]
        labels = [plain(label, 36) for label in self.key]
        columns = max(int(self.width / (0.65 + 0.07 * max(map(len, labels), default=0))), 1)
        characters = int(self.width * 12)
        alarms = [line for alarm in self.alarms for line in textwrap.wrap(alarm, characters)]
        text_lines = -(-len(labels) // columns) + len(alarms)
        with new_figure(self.width, sum(heights) + 0.2 * text_lines) as figure:
            self._draw_lines(figure)
            if labels:
                handles = [Line2D([], [], linewidth=2, **each) for each in self.key.values()]
                figure.legend(handles, labels, loc="outside lower center", ncols=columns)
            if alarms:
                text = "\n".join(plain(line, characters) for line in alarms)
                figure.suptitle(text, color=ALARM, fontsize=9, fontweight="bold")
        return figure

    def _draw_lines(self, figure: Figure) -> None:
        """All on one grid, so that the axes line up from panel to panel."""
        counts = [math.lcm(*(len(panel.rows) for panel in line)) for line in self.lines]
        heights = [
            (max(panel.height for panel in line) - _MARGINS) / count
            for line, count in zip(self.lines, counts, strict=True)
            for _ in range(count)
        ]
        grid, top = figure.add_gridspec(len(heights), 2, height_ratios=heights), 0
        for line, count in zip(self.lines, counts, strict=True):
            for side, panel in enumerate(line):
                across, step = side if len(line) > 1 else slice(2), count // len(panel.rows)
                places = [grid[row : row + step, across] for row in range(top, top + count, step)]
                _draw_panel(panel, [figure.add_subplot(place) for place in places])
            top += count
        figure.align_ylabels()

    def save(self, path: Path, overwrite: bool = False, split: bool = False) -> list[Path]:
        """Write one file; or with `split` one for each panel, as NAME-PANEL beside `path`."""
        sheets = {path: self}
        if split:
            sheets = {path.with_stem(f"{path.stem}-{k}"): v for k, v in self.apart().items()}
        for each in sheets:
            check_figure_path(each, overwrite)
        for each, sheet in sheets.items():
            save_figure(sheet.draw(), each, overwrite)
        return list(sheets)


def _draw_panel(panel: Panel, column: Sequence[Axes]) -> None:
    for axes in column[1:]:
        axes.sharex(column[0])
    for draw, axes in zip(panel.rows, column, strict=True):
        axes.set_axisbelow(True)
        draw(axes)
    column[0].set_title(plain(panel.title, 80), fontweight="bold")
    for axes in column[:-1]:
        axes.tick_params(labelbottom=False)
        axes.set_xlabel("")
    for axes in column[1:]:
        # A key above the axes has room only on the title's line.
        if (legend := axes.get_legend()) and not legend.get_in_layout():
            legend.remove()
