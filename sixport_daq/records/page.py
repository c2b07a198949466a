"""A certificate as one page of HTML, for the screen and for A4 or Letter paper."""

from collections.abc import Iterator, Sequence
from functools import partial
from html import escape

import numpy as np

from sixport_daq.core.markup import html_heading, html_lines, html_page, html_table
from sixport_daq.plots.calibration import draw_fit
from sixport_daq.plots.certificate import draw_device, draw_verification, picture
from sixport_daq.records import tables
from sixport_daq.records.contents import IN_PAGE, Budget, Calibrated, Check, Contents, Results, as_array

_TITLES = {"calibration": "calibration", "verification": "verification", "device": "measurement"}
_SIMULATED = "SIMULATED BENCH: nothing real was measured"
_STANDING = (
    "This certificate claims no accreditation. Its results hold for these items at the time of measurement, and are "
    "traceable only as far as the standards' own certificates are. It is not valid until it is signed."
)
# Paper has no set size. Only words of ours go in its margins. What is fixed is printed on every page.
_STYLE = """body{max-width:52em;font-size:14px}h1{font-size:1.7em;margin:0}
h2{border-bottom:1.5px solid;margin:1.3em 0 .4em}
h3{font-size:1em;margin:1em 0 .2em}p{margin:.4em 0}body,td{overflow-wrap:anywhere}table{width:100%;margin:.5em 0}
td,th{padding:.15em .7em .15em 0;font-variant-numeric:tabular-nums}th,.figures td{overflow-wrap:normal}
.figures{overflow-x:auto}.figures td{white-space:nowrap}.facts td:first-child{width:9em;color:#4b5563}
.budget tr:nth-last-child(-n+2){font-weight:600}.files td+td{font:.85em/1.7 ui-monospace,monospace;width:40em}
.verdict{border:2px solid;border-left-width:10px;padding:.5em .8em;margin:.8em 0;font-size:1.15em;font-weight:600}
.pass{color:#14632f}.fail{color:#b3261e}.open{color:#7a4b00}ul{margin:.4em 0;padding-left:1.3em}
.cautions{font-weight:600}
.banner{border:2px dashed;color:#b3261e;font-weight:700;text-align:center;padding:.3em;margin:.6em 0}
.mark{position:fixed;top:42%;left:0;width:100%;text-align:center;font:700 min(12vw,90px) sans-serif;color:#b3261e1c;
transform:rotate(-30deg);pointer-events:none}
.sign{display:flex;gap:2em;margin-top:3.5em}.sign span{flex:1;border-top:1px solid}
h2,h3{break-after:avoid}tr,img,.whole{break-inside:avoid}img{display:block}
@media print{body{font-size:9pt;line-height:1.3;max-width:none;margin:0;padding:0;color:#000}.figures{overflow:visible}}
@page{margin:18mm 16mm;font:8pt sans-serif;@bottom-right{content:"Page " counter(page) " of " counter(pages)}}
"""


def _block(kind: str, *parts: str) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def _list(texts: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>" * bool(texts)


def _facts(title: str, rows: tables.Rows, said: tables.Rows) -> str:
    said += rows
    return _block("facts whole", html_heading(title), html_table([], rows))


def _device(device: Results, factor: float, said: tables.Rows) -> Iterator[str]:
    yield _facts("Device", tables.measurement_facts(device, said), said)
    if device.requirements:
        yield _block("figures", html_table(*tables.requirements(device))) + _list(device.failures)
    points, lines = device.points(), tuple(one.line() for one in device.requirements)
    as_vswr = {one.key[4:] for one in device.requirements} & {"vswr", "return_loss"} == {"vswr"}
    draw = partial(draw_device, points=points, limits=lines, as_vswr=as_vswr)
    yield picture("The results, with their 95 % intervals and limits", draw, 3.4 if points.ports == 1 else 4.8)
    header, rows = tables.values(device, factor)
    shown = len(rows) // points.ports**2
    title = "Values" + f" at {shown} of {len(points)} frequencies" * (shown < len(points))
    yield _block("figures whole", html_heading(title, 3), html_table(header, rows))


def _verification(check: Check, said: tables.Rows) -> Iterator[str]:
    rows = [["Result", check.verdict], *tables.measurement_facts(check, said)]
    yield _facts(f"Verification by {check.device.name}", rows, said)
    drawn = check.points(), check.differences(), check.errors(), check.limit
    yield picture("Differences and normalised errors", lambda figure: draw_verification(figure, *drawn))
    header, rows = tables.errors(check)
    title = (
        "Each point"
        if len(rows) == len(check.frequency)
        else f"The worst point in each of {len(rows)} parts of the band"
    )
    yield _block("figures whole", html_heading(title, 3), html_table(header, rows))


def _calibration(one: Calibrated, said: tables.Rows) -> Iterator[str]:
    yield _facts("Calibration", tables.calibration_facts(one, said), said)
    if one.standards:
        yield _block("whole", html_table(*tables.standards(one.standards)))
    by_load = {name: as_array(residual) for name, residual in one.residual.items()}
    drawn = np.array(one.frequency), by_load, as_array(one.typical_uncertainty), "Γ" if one.ports == 1 else "S"
    yield picture("The fit's residuals, and the typical uncertainty", lambda figure: draw_fit(figure, *drawn))


def _uncertainty(contents: Contents) -> Iterator[str]:
    budgets: list[tuple[str, list[Budget]]] = []
    if device := contents.device:
        budgets.append((f"Of the results of {device.device.serial or device.device.name}", device.budget))
    elif contents.kind == "calibration" and (calibration := contents.calibration):
        typical = "over the Smith chart" if calibration.ports == 1 else "for a typical two-port"
        budgets.append((f"To expect with this calibration, {typical}", calibration.budget))
    else:
        budgets += [(f"Of the measurement of {one.device.name}", one.budget) for one in contents.verifications]
    lead = html_heading("Uncertainty") + html_lines(
        "The true value of Γ or S lies in an ellipse around the measured one with a probability of about 95 %. U is "
        f"half its long axis: the standard uncertainty u along that axis, times the coverage factor k = "
        f"{contents.coverage_factor:.2f} of a normal distribution in two dimensions. Intervals of loss and VSWR "
        "also hold about 95 %. A calibration's assessment and typical uncertainty are RMS errors, about 0.6 U."
    )
    for title, columns in budgets:
        table = (
            html_table(*tables.budget(columns, contents.coverage_factor)) if columns else html_lines("None is stated.")
        )
        yield _block("whole", lead, html_heading(title, 3), _block("figures budget", table))
        lead = ""


def _body(contents: Contents) -> Iterator[str]:
    said: tables.Rows = []
    if contents.device:
        yield from _device(contents.device, contents.coverage_factor, said)
    of_calibration = _calibration(contents.calibration, said) if contents.calibration else iter(())
    if contents.kind == "calibration":
        yield from of_calibration
    for check in contents.verifications:
        yield from _verification(check, said)
    yield from of_calibration  # unless it came first
    yield from _uncertainty(contents)
    files = [[one.file, one.sha256] for one in contents.inputs]
    yield _block(
        "whole",
        html_heading("Decision rule"),
        *map(html_lines, contents.decision_rules),
        html_heading("Software and inputs"),
        html_lines(f"Made by {contents.software}. This file also holds all its points, as JSON."),
        _block("files", html_table(["File", "SHA-256"], files)) if files else html_lines("No input was a file."),
        html_lines(_STANDING),
        _block("sign", "<span>Name</span><span>Date</span><span>Signature</span>"),
    )


def page(contents: Contents) -> str:
    title, number = f"Certificate of {_TITLES[contents.kind]}", contents.number
    margins = f'@bottom-left{{content:"{title} {number}"}}'
    margins += f'@top-center{{content:"{_SIMULATED}";color:#b3261e;font-weight:700}}' * contents.simulated
    clear = contents.passed and not (contents.device and contents.device.marginal)
    tone = "fail" if contents.passed is False else "pass" if clear else "open"
    parts = [
        html_heading(title, 1),
        html_lines(" · ".join(filter(None, [contents.lab, f"No. {number}", f"issued {tables.when(contents.issued)}"]))),
        _block(f"verdict {tone}", escape(contents.verdict)),
        (_block("banner", _SIMULATED) + _block("mark", "SIMULATED")) * contents.simulated,
        _block("cautions open", _list(contents.cautions)),
        *_body(contents),
        f"{IN_PAGE}{contents.as_json()}</script>",
    ]
    return html_page(f"{title} {number}", f"{_STYLE}@page{{{margins}}}", parts)
