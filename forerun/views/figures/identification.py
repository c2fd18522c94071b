"""The measurements beside their model, over the model's error: in time, or as a Bode plot."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from forerun.offline_design.identification.result import Identification, Traces
from forerun.units import with_unit
from forerun.views.figures.style import COLOURS, literal, new_figure
from forerun.views.identification import headline, percent

_MEASURED, _MODEL, _BOUND, *_, _NOISE = COLOURS


def fit_figure(found: Identification, name: str = "fit") -> Figure:
    return _in_time(found, found.traces, name) if found.traces else _in_frequency(found, name)


def _in_time(found: Identification, traces: Traces, name: str) -> Figure:
    shown = slice(None, None, len(traces.u) // 20_000 + 1)
    t = (np.arange(len(traces.u)) * (found.period or 1.0))[shown]
    sides = [(traces.y, found.outputs, "y"), (traces.u, found.inputs, "u")]
    (fitted, names, letter), (given, given_names, other) = sides[:: -1 if found.rigid_body else 1]
    with new_figure(7.0, 3.5 + 2 * fitted.shape[1]) as figure:
        heights = [3] * fitted.shape[1] + [2, 2]
        *panels, error, last = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        fit = "" if found.misfit.fit is None else f", fit {100 * found.misfit.fit:.2f}%"
        panels[0].set_title(
            f"{literal(headline(found, name))}, delay {with_unit(found.delay, 's')}{fit}"
        )
        for index, panel in enumerate(panels):
            label = literal(names[index]) if names else f"{letter}{index + 1}"
            panel.plot(t, fitted[shown, index], color=_MEASURED, label="measured")
            panel.set_ylabel(label)
            if traces.simulated is not None:
                panel.plot(t, traces.simulated[shown, index], "--", color=_MODEL, label="model")
                error.plot(t, (fitted - traces.simulated)[shown, index], lw=0.8, label=label)
        for index, signal in enumerate(given.T):
            label = literal(given_names[index]) if given_names else f"{other}{index + 1}"
            last.plot(t, signal[shown], drawstyle="steps-post", label=label)
        error.set_ylabel("measured − model")
        last.set_xlabel("time (s)")
        for panel in (panels[0], last, *[error] * (len(error.lines) > 1)):
            panel.legend()
        figure.align_ylabels()
    return figure


def _in_frequency(found: Identification, name: str) -> Figure:
    """The model is drawn as it was measured: through the hold and the driver's delay."""
    lines = found.response.thinned(2000)
    hertz = lines.frequency
    fine = np.union1d(np.geomspace(hertz[0], hertz[-1], 2000), hertz)
    model = lines.predicted(found.plant, fine)
    phase = np.unwrap(np.angle(model))
    # A start near ±180° is a lag, as of a mass.
    phase -= 2 * np.pi * (phase[0] > 0.75 * np.pi)
    at_lines = np.searchsorted(fine, hertz)
    measured_phase = phase[at_lines] + np.angle(lines.value / model[at_lines])

    with new_figure(7.0, 7.0) as figure:
        size, angle, error = figure.subplots(3, sharex=True, height_ratios=(3, 2, 2))
        size.set_title(
            f"{literal(headline(found, name))}, delay {with_unit(found.delay, 's')}\n"
            f"median misfit {percent(found.misfit.median)}; "
            f"{percent(found.validation.median)} on {literal(found.validated_on)}"
        )
        size.loglog(hertz, np.abs(lines.value), ".", ms=4, color=_MEASURED, label="measured")
        size.loglog(fine, np.abs(model), color=_MODEL, label="model")
        size.set_ylabel(f"magnitude ({literal(found.unit)})" if found.unit else "magnitude")
        size.legend()

        angle.plot(hertz, np.degrees(measured_phase), ".", ms=4, color=_MEASURED)
        angle.plot(fine, np.degrees(phase), color=_MODEL)
        angle.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.8, 3.6, 4.5, 9, 10]))
        angle.set_ylabel("phase (°)")

        error.loglog(
            hertz, lines.misfit(model[at_lines]), ".", ms=4, color=_MEASURED, label="misfit"
        )
        if lines.deviation.any():
            noise = lines.deviation / np.abs(lines.value)
            error.loglog(hertz, noise, color=_NOISE, linewidth=0.8, label="noise (1σ)")
        error.loglog(*found.uncertainty, color=_BOUND, label="uncertainty weight")
        error.set(xlabel="frequency (Hz)", ylabel="relative error")
        error.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97), borderaxespad=0)
        figure.align_ylabels()
    return figure
