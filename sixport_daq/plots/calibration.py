"""Pictures of junctions and calibrations: maps of the uncertainty over the Smith chart, and the HTML report."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.stored.calibration import measurand, record_of
from sixport_daq.core.arrays import Array, as_xy, evenly, nearest
from sixport_daq.core.curve import Curve
from sixport_daq.core.markup import html_heading, html_page, html_table
from sixport_daq.core.model import MEASURING, Junction
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import format_frequency
from sixport_daq.files.storage import PathLike, write_text
from sixport_daq.plots.canvas import (
    DETECTOR_COLOURS,
    drawing,
    embedded,
    frequency_axis,
    plain_log_axis,
    smith_chart,
    styled,
)
from sixport_daq.summaries.calibration import SummaryTable, junctions, sections

_SMOOTHING = 0.25  # in Γ; about the distance between two simulated loads
_CHART = np.outer(np.linspace(0, 1, 21), np.exp(2j * np.pi * np.linspace(0, 1, 73)))

_CLEAR = 30  # times the noise; nearer to the dark offset, a law's shape in dB means nothing


def _draw_maps(figure: Figure, panels: list[Axes], maps: Mapping[str, Callable[[Array], Array]]) -> None:
    """One panel for each function from Γ to its uncertainty, on one colour scale."""
    values = [np.clip(function(_CHART.ravel()), 1e-6, 1).reshape(_CHART.shape) for function in maps.values()]
    low = float(np.min(values))
    norm = LogNorm(low, max(float(np.max(values)), 2 * low))
    for axes, title, value in zip(panels, maps, values, strict=True):
        axes.pcolormesh(_CHART.real, _CHART.imag, value, norm=norm, shading="gouraud", rasterized=True)
        smith_chart(axes, 1.03, labels=False, colour="#ffffff70")
        axes.set_title(f"{title}\n{value.min():.2g} to {value.max():.2g}", size=10)
    ticks, text = LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), FuncFormatter(lambda value, _: f"{value:g}")
    figure.colorbar(ScalarMappable(norm), ax=panels, label="RMS error of Γ", ticks=ticks, format=text).minorticks_off()


def plot_junctions(junctions: Mapping[str, tuple[Array, list[Array]]], loads: Array, path: PathLike | None) -> None:
    """By name: the frequencies, and the errors (loads, frequencies) of each build that could be calibrated.

    Over a band the loads turn, so each one's error is mapped at the frequency nearest to the middle.
    """
    rated = {name: (grid, np.array(builds)) for name, (grid, builds) in junctions.items() if builds}
    with drawing(path, (max(4 * len(rated), 6.5), 7.5)) as figure:
        columns = range(max(len(rated), 1))
        panels = figure.subplot_mosaic([list(map(str, columns)), ["builds" for _ in columns]])
        below, maps = panels.pop("builds"), {}
        everywhere = np.concatenate([grid for grid, _ in junctions.values()])
        band = len(everywhere) > len(junctions)
        scale = frequency_axis(below, everywhere)[0] / everywhere[0] if band else 1
        for place, (name, (grid, _)) in enumerate(junctions.items()):
            if name not in rated:
                below.plot([], [], "x", color=f"C{place}", label=f" {name}")
                continue
            errors, middle = rated[name][1], int(nearest(grid, np.array(grid.mean())))
            each, along = np.sqrt(np.mean(errors**2, axis=1)), grid * scale if band else np.array([place])
            below.plot(along, each.T, ".", color=f"C{place}", alpha=0.5)
            below.plot(along, np.median(each, axis=0), "-" if band else "_", color=f"C{place}", ms=30, label=f" {name}")
            maps[f"{format_frequency(grid[middle])}: {name}"] = partial(_smoothed, loads, errors[..., middle])
        if band:
            below.legend()
        else:
            below.set_xticks(range(len(junctions)), list(junctions))
            below.set_xlim(-0.5, len(junctions) - 0.5)
        below.set_ylabel("Simulated RMS error of Γ")
        below.set_title("Each build, and their median", size=10)
        if maps:
            below.set_ylim(bottom=0)
            _draw_maps(figure, list(panels.values()), maps)
        else:
            panels["0"].set_axis_off()


def _smoothed(loads: Array, errors: Array, gamma: Array) -> Array:
    """The RMS of `errors` (builds, loads) near each Γ, as a median over the builds."""
    weight = np.exp(-(np.abs(gamma[:, None] - loads) ** 2) / (2 * _SMOOTHING**2))
    return np.asarray(np.sqrt(np.median(weight @ errors.T**2, axis=1) / weight.sum(axis=1)))


def _q_points(junction: Junction, figure: Figure, calibration: Calibration) -> None:
    chart, sizes, angles = figure.subplots(1, 3)
    q_points = junction.q_points
    smith_chart(chart, float(np.clip(np.abs(q_points).max() + 0.2, 1.2, 6)), labels=False)
    x, _ = (frequency_axis(axes, calibration.frequency) for axes in (sizes, angles))
    for detector, q in zip(MEASURING, q_points.T, strict=True):
        colour, name = DETECTOR_COLOURS[detector], f"q{DETECTORS[detector][1]}"
        chart.plot(*as_xy(q).T, ".-", color=colour, markersize=3)
        sizes.plot(x, np.abs(q), ".-", color=colour, markersize=3, label=name)
        angles.plot(x, np.unwrap(np.angle(q, deg=True), period=360), ".-", color=colour, markersize=3)
    sizes.set_ylabel("|q|")
    angles.set_ylabel("Angle of q (°)")
    sizes.legend()


def _laws(side: int, figure: Figure, calibration: Calibration) -> None:
    whole, rest = figure.subplots(1, 2)
    laws = record_of(calibration).correction.laws[side * len(DETECTORS) :][: len(DETECTORS)]
    for name, colour, law in zip(DETECTORS, DETECTOR_COLOURS, laws, strict=True):
        low, high = law.fitted_positions
        readings = law.reading_at(np.linspace(low, high, 300))
        curve = Curve(law, readings)
        if not (clear := curve.power > _CLEAR * curve.sigma * law.has_offset).any():
            continue
        readings, decibels = readings[clear], 10 * np.log10(curve.power[clear] / curve.power[clear].max())
        whole.plot(decibels, 1000 * readings, color=colour, label=name)
        rest.plot(decibels, law.ideal_decibels(readings, decibels) - decibels, color=colour)
    whole.set(xlabel="Power (dB from the highest)", ylabel=f"Reading (m{calibration.readings.unit})")
    rest.set(xlabel="Power (dB from the highest)", ylabel=f"Departure from {laws[0].straight} (dB)")
    whole.legend()


def draw_fit(figure: Figure, frequency: Array, by_load: Mapping[str, Array], uncertainty: Array, of: str) -> None:
    """Each load's residual, and the typical `uncertainty` of Γ or S."""
    residuals, typical = figure.subplots(1, 2)
    x, _ = (frequency_axis(axes, frequency) for axes in (residuals, typical))
    for name, residual in by_load.items():
        residuals.plot(x, residual, ".-", markersize=3, linewidth=0.8, label=f" {name}")
    residuals.set(ylabel="RMS residual (standard deviations)", ylim=(0, max(2.5, residuals.get_ylim()[1])))
    if by_load:
        residuals.legend(fontsize=8, ncols=3, loc="upper center")
    typical.plot(x, uncertainty, ".-")
    plain_log_axis(typical)
    typical.set(ylabel=f"Typical uncertainty of {of}", ylim=np.array([0.4, 2.5]) * typical.get_ylim())


def _residuals(figure: Figure, calibration: Calibration) -> None:
    findings = record_of(calibration).findings
    by_load = dict(zip(findings.names, findings.residual.T, strict=True))
    draw_fit(figure, calibration.frequency, by_load, findings.typical_uncertainty, measurand(calibration))


def _maps(figure: Figure, calibration: Calibration) -> None:
    shown = calibration.frequency[evenly(len(calibration.frequency), 3)]
    maps = {format_frequency(hertz): partial(calibration.expected_uncertainty, hertz) for hertz in shown.tolist()}
    _draw_maps(figure, list(figure.subplots(1, len(maps), squeeze=False)[0]), maps)


def _picture(title: str, draw: Callable[[Figure, Calibration], None], calibration: Calibration) -> str:
    with styled():
        draw(figure := Figure((11, 3.7), dpi=130, layout="constrained"), calibration)
    return f"<h2>{title}</h2>{embedded(figure, title, 130)}"


def _table(section: SummaryTable) -> str:
    return html_heading(section.title) + html_table(section.header, section.rows)


def write_report(calibration: Calibration, path: PathLike) -> None:
    """One file with everything in it."""
    facts, *constants, laws, standards = map(_table, sections(calibration))
    dual, sides = record_of(calibration).dual, junctions(calibration)
    title = "Dual six-port calibration" if dual else "Six-port calibration"
    parts = [
        f"<h1>{title} report</h1>",
        facts,
        *([] if dual else [_picture("Expected uncertainty over the Smith chart", _maps, calibration)]),
        *(_picture(f"q-points{which}", partial(_q_points, one), calibration) for which, one in sides.items()),
        *constants,
        *(_picture(f"Detector responses{which}", partial(_laws, n), calibration) for n, which in enumerate(sides)),
        laws,
        _picture("Residuals and uncertainty", _residuals, calibration),
        standards,
    ]
    write_text(path, html_page(title, "", parts))
