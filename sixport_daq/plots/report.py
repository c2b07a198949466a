"""A calibration's report: one HTML file with everything in it."""

from collections.abc import Callable
from functools import partial
from html import escape

import numpy as np
from matplotlib.figure import Figure

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.stored.calibration import measurand, record_of
from sixport_daq.core.arrays import as_xy, evenly
from sixport_daq.core.curve import Curve
from sixport_daq.core.markup import html_table
from sixport_daq.core.model import MEASURING, Junction
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import format_frequency
from sixport_daq.files.storage import PathLike, write_text
from sixport_daq.plots.canvas import DETECTOR_COLOURS, embedded, frequency_axis, plain_log_axis, smith_chart, styled
from sixport_daq.plots.maps import draw_maps
from sixport_daq.summaries.calibration import Section, junctions, sections

_CLEAR = 30  # times the noise; nearer to the dark offset, a law's shape in dB means nothing
_STYLE = """body{font:15px/1.45 system-ui,sans-serif;color:#1f2937;max-width:1050px;margin:2em auto;padding:0 1em}
h2{margin-top:1.6em;font-size:1.15em}img{width:100%}table{border-collapse:collapse}
td,th{text-align:left;vertical-align:top;padding:.2em 1.2em .2em 0;border-bottom:1px solid #e5e7eb}"""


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


def _residuals(figure: Figure, calibration: Calibration) -> None:
    residuals, typical = figure.subplots(1, 2)
    findings = record_of(calibration).findings
    x, _ = (frequency_axis(axes, calibration.frequency) for axes in (residuals, typical))
    for name, residual in zip(findings.names, findings.residual.T, strict=True):
        residuals.plot(x, residual, ".-", markersize=3, linewidth=0.8, label=f" {name}")
    residuals.set(ylabel="RMS residual (standard deviations)", ylim=(0, max(2.5, residuals.get_ylim()[1])))
    if findings.names:
        residuals.legend(fontsize=8, ncols=3, loc="upper center")
    typical.plot(x, findings.typical_uncertainty, ".-")
    plain_log_axis(typical)
    label = f"Typical uncertainty of {measurand(calibration)}"
    typical.set(ylabel=label, ylim=np.array([0.4, 2.5]) * typical.get_ylim())


def _maps(figure: Figure, calibration: Calibration) -> None:
    shown = calibration.frequency[evenly(len(calibration.frequency), 3)]
    maps = {format_frequency(hertz): partial(calibration.expected_uncertainty, hertz) for hertz in shown.tolist()}
    draw_maps(figure, list(figure.subplots(1, len(maps), squeeze=False)[0]), maps)


def _picture(title: str, draw: Callable[[Figure, Calibration], None], calibration: Calibration) -> str:
    with styled():
        draw(figure := Figure((11, 3.7), dpi=130, layout="constrained"), calibration)
    return f"<h2>{title}</h2>{embedded(figure, title, 130)}"


def _table(section: Section) -> str:
    return f"<h2>{escape(section.title)}</h2>{html_table(section.header, section.rows)}"


def write_report(calibration: Calibration, path: PathLike) -> None:
    facts, *constants, laws, standards = map(_table, sections(calibration))
    dual, sides = record_of(calibration).dual, junctions(calibration)
    title = "Dual six-port calibration" if dual else "Six-port calibration"
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f"<style>{_STYLE}</style>",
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
    write_text(path, "\n".join([*parts, "</html>\n"]))
