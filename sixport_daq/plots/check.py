"""The picture of `sixport check`: a panel for each measurement, under its verdict."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import DETECTORS, detector_names
from sixport_daq.files.storage import PathLike
from sixport_daq.plots.canvas import DETECTOR_COLOURS, FLAGGED, Sheet, figure_of, plain_log_axis
from sixport_daq.summaries.check import Verdict
from sixport_daq.summaries.electronics import SETTLED, Allan, Hum, Ramp, Step

_LAYOUT = [["step", "hum", "noise drift"], ["crosstalk", "codes", "headroom switch"]]  # words of their verdicts
_PLAIN = "{x:g}"


def _style(detector: int) -> dict[str, Any]:
    return {"color": DETECTOR_COLOURS[detector % len(DETECTORS)], "marker": ".x"[detector // len(DETECTORS)]}


def _steps(axes: Axes, steps: Mapping[str, Sequence[Step]]) -> None:
    for (kind, own), colour in zip(steps.items(), DETECTOR_COLOURS[::2], strict=False):
        for number, step in enumerate(own):
            axes.semilogy(1e3 * step.time, np.abs(step.left), ".", ms=3, color=colour, label=None if number else kind)
            if tau := step.time_constant:
                time = np.array([step.settled + tau * np.log(SETTLED), step.settled])
                axes.semilogy(1e3 * time, [1, SETTLED], color=colour, linewidth=0.7)
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.axhline(SETTLED, color="k", linestyle=":", label="settled")
    axes.set(xlabel="Time after the step (ms)", ylabel="Share of the step that is left", ylim=(SETTLED / 10, 2))
    axes.set_xlim(left=0)
    axes.legend(fontsize=8, loc="upper right")


def _allan(axes: Axes, allan: Allan) -> None:
    time, percent = allan.time, 100 * allan.deviation
    axes.loglog(time, percent, "o-", color=DETECTOR_COLOURS[0], label="measured")
    axes.loglog(time, percent[0] * np.sqrt(time[0] / time), "k:", label="white noise")
    plain_log_axis(axes)
    axes.set_xticks(time, [f"{seconds:.2g}" for seconds in time], size=8)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="Averaging time (s)", ylabel="Allan deviation (% of a reading)")
    axes.legend(fontsize=8)


def _crosstalk(axes: Axes, readers: Sequence[Array]) -> None:
    for port, pairs in enumerate(readers):
        apart = np.roll(pairs[..., 1].ravel(), 1).reshape(-1, len(DETECTORS)) - pairs[..., 0]
        for own, kept in enumerate((pairs[1:, :, 0] - pairs[1:, :, 1]).T):
            axes.plot(1e3 * apart[1:, own], 1e3 * kept, linestyle="", **_style(port * len(DETECTORS) + own))
    axes.set(xlabel="Channel before, less this one (mV)", ylabel="First conversion, less the second (mV)")


def _ramp(axes: Axes, ramp: Ramp) -> None:
    for detector, (values, residuals) in enumerate(zip(ramp.values.T, ramp.residuals.T, strict=True)):
        axes.plot(1e3 * values, 1e3 * residuals, markersize=2, linewidth=0.5, **_style(detector))
    for jump in ramp.jumps:
        axes.axvline(1e3 * jump.reading, color=FLAGGED, linewidth=0.8)
    axes.set(xlabel="Reading as the level is ramped (mV)", ylabel="From a smooth curve (mV)")


def _positions(axes: Axes, positions: Mapping[str, Array], unit: str) -> None:
    readings = np.array([*positions.values()])
    for detector, name in enumerate(detector_names(readings.shape[1])):
        axes.plot(1e3 * readings[:, detector], linestyle="", markersize=9, label=name, **_style(detector))
    axes.set_xticks(range(len(positions)), [*positions], rotation=30, ha="right", size=8)
    axes.set(ylabel=f"Reading (m{unit})")
    axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))


def plot_check(
    steps: Mapping[str, Sequence[Step]],
    hum: Hum | None,
    allan: Allan | None,
    pairs: Sequence[Array],
    ramp: Ramp | None,
    positions: Mapping[str, Array],
    unit: str,
    verdicts: Sequence[Verdict],
    title: str,
    path: PathLike | None,
) -> Figure:
    with Sheet(path).panels(_LAYOUT, (13, 8), title) as axes:
        if any(steps.values()):
            _steps(axes["step"], steps)
        if hum:
            axes["hum"].plot(hum.hertz, 1e6 * hum.spectrum, color=DETECTOR_COLOURS[0])
            axes["hum"].set(xlabel="Frequency (Hz)", ylabel=f"RMS on the worst channel (µ{unit})", ylim=(0, None))
        if allan and allan.deviation.all():
            _allan(axes["noise drift"], allan)
        _crosstalk(axes["crosstalk"], pairs)
        if ramp:
            _ramp(axes["codes"], ramp)
        _positions(axes["headroom switch"], positions, unit)
        for name, panel in axes.items():
            own = [one for one in verdicts if {*one.subject.split()} & {*name.split()}]
            lines = [fill(f"{one.subject}: {one.verdict}, {one.found}", 54) for one in own]
            poor = any(one.verdict == "poor" for one in own)
            panel.set_title("\n".join(lines), size=9, loc="left", color=FLAGGED if poor else "k")
            panel.axison = panel.has_data()
    return figure_of(axes["step"])
