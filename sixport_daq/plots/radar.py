"""A radar's pictures: the echo's circle, the displacement and its spectrum; and the rates against time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.flags import Flag
from sixport_daq.plots.canvas import FLAGGED, Sheet, figure_of
from sixport_daq.summaries.motion import Envelope, Line, Overview, Spectrum, length_text, rate_text

_LINE, _SLIPPED = "#0072b2", "#e69f00"
_DOTS, _COLUMNS = 20_000, 2_000


def _circle(axes: Axes, groups: Envelope) -> None:
    some = evenly(len(groups.echo), _DOTS)
    echo, flagged = groups.echo[some], groups.flags[some] & ~Flag.PHASE_SLIP.value != 0
    axes.plot(echo.real[~flagged], echo.imag[~flagged], ".", markersize=1.5, color=_LINE)
    axes.plot(echo.real[flagged], echo.imag[flagged], ".", markersize=2.5, color=FLAGGED)
    axes.plot(0, 0, "k+")
    reach = 1.1 * np.abs(echo[~flagged if not flagged.all() else np.isfinite(echo)]).max(initial=1e-9)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="I", ylabel="Q")
    axes.set_title("Echo, less the fixed reflection", size=10)


def _coarse(groups: Envelope) -> Envelope:
    """A zigzag that is finer than the pixels takes hundreds of megabytes to draw, and looks like its envelope."""
    starts = np.arange(0, len(groups.time), -(-len(groups.time) // _COLUMNS))
    return Envelope(*(part[starts] for part in groups))._replace(
        low=np.fmin.reduceat(groups.low, starts),
        high=np.fmax.reduceat(groups.high, starts),
        flags=np.bitwise_or.reduceat(groups.flags, starts),
    )


def _course(axes: Axes, groups: Envelope, span: float) -> None:
    number, unit = length_text(span if span > 0 else 1e-3, 12).split()
    scale = float(number) / (span if span > 0 else 1e-3)
    flagged = groups.flags & ~Flag.PHASE_SLIP.value != 0
    if flagged.any():
        place = groups.time[flagged], groups.mean[flagged] * scale
        axes.plot(*place, ".", markersize=3, color=FLAGGED, label="flagged", zorder=3)
    groups = _coarse(groups)
    # No line is drawn across a gap.
    mean = np.where(groups.flags & Flag.GAP, np.nan, groups.mean) * scale
    slipped = groups.flags & Flag.PHASE_SLIP != 0
    for chosen, colour, label in ((~slipped, _LINE, None), (slipped, _SLIPPED, "turns may have been lost")):
        if chosen.any():
            axes.plot(groups.time, np.where(chosen, mean, np.nan), color=colour, linewidth=1, label=label)
            axes.fill_between(groups.time, groups.low * scale, groups.high * scale, chosen, color=colour, linewidth=0)
    if slipped.any() or flagged.any():
        axes.legend(fontsize=8, loc="best")
    axes.set(xlabel="Time (s)", ylabel=f"Displacement ({unit})")


def _rates(axes: Axes, spectra: list[Spectrum], rates: list[Line]) -> None:
    for frequency, amplitude, resolution in spectra:
        shown = (frequency >= resolution) & (amplitude > 0)
        axes.loglog(frequency[shown], 1e6 * amplitude[shown], color=_LINE, linewidth=0.7)
    for number, rate in enumerate(rates):
        label = f"{rate_text(rate.frequency)}, {length_text(rate.amplitude)}"
        axes.plot(rate.frequency, 1e6 * rate.amplitude, "osD^"[number], color="k", fillstyle="none", label=label)
    if rates:
        axes.legend(fontsize=8, loc="upper right")
    if spectra:
        axes.set_ylim(bottom=1e6 * np.quantile(spectra[-1].amplitude, 0.1) or None)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(FuncFormatter(lambda *_: ""))
    axes.set(xlabel="Rate (Hz)", ylabel="Amplitude (µm)")


def plot_motion(overview: Overview, title: str, sheet: Sheet) -> Figure:
    with sheet.panels([["circle", "course"], ["circle", "rates"]], (10, 4.8), title, width_ratios=[1, 1.7]) as axes:
        groups = overview.groups
        _circle(axes["circle"], groups)
        _course(axes["course"], groups, float(np.ptp(groups.mean[np.isfinite(groups.mean)])))
        _rates(axes["rates"], overview.spectra(), overview.lines())
    return figure_of(axes["circle"])


def plot_rates(
    time: Array,
    tracks: Mapping[str, tuple[Array, Array, Array]],
    flags: list[tuple[str, ...]],
    title: str,
    sheet: Sheet,
) -> Figure:
    """Each track has the hertz, their uncertainty and the amplitude of each window."""
    doubtful = np.array([bool(set(names) - {"overtone"}) for names in flags])
    masked = np.array(["overtone" in names for names in flags])
    with sheet.panels([[kind] for kind in tracks], (8, 6), title, sharex=True) as panels:
        for kind, (frequency, uncertainty, _) in tracks.items():
            axes, (scale, unit) = panels[kind], (1, "Hz") if kind == "strongest" else (60, "/min")
            rate, reach = scale * frequency, 2 * scale * uncertainty
            axes.plot(time, rate, ".-", color=_LINE, linewidth=1, markersize=4)
            axes.fill_between(time, rate - reach, rate + reach, color=_LINE, alpha=0.2, linewidth=0)
            if (shown := doubtful & np.isfinite(rate)).any():
                axes.plot(time[shown], rate[shown], "o", color=FLAGGED, markersize=4, label="flagged")
            if kind == "heartbeat" and masked.any():
                place, label = np.full(masked.sum(), 0.04), "hidden by the breath's overtones"
                axes.plot(time[masked], place, "x", color=_SLIPPED, transform=axes.get_xaxis_transform(), label=label)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize=8)
            axes.ticklabel_format(useOffset=False)
            if not np.isfinite(rate).any():
                axes.text(0.5, 0.5, "none found", ha="center", va="center", transform=axes.transAxes)
                axes.set_yticks([])
            axes.set_ylabel(f"{kind.capitalize()} ({unit})")
        axes.set_xlabel("Time (s)")
    return figure_of(axes)
