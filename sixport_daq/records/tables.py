"""A certificate's tables, as plain text. Values have the digits that their uncertainty supports."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from sixport_daq.core.arrays import evenly
from sixport_daq.core.digits import decimals, loss_text, span_text, supported
from sixport_daq.core.results import parameter, parameter_names
from sixport_daq.core.units import format_frequency, format_span
from sixport_daq.records.contents import Budget, Calibrated, Check, Conditions, Item, Measurement, Results, as_complex

Rows = list[list[str]]
Table = tuple[list[str], Rows]

SHOWN = 11  # frequencies
_UNSTATED = "not stated"
_SOURCES = {
    "noise": "Detector noise",
    "calibration": "Calibration fit",
    "standards": "Definitions of the standards",
    "connectors": "Connector repeatability",
    "readout": "Readout resolution",
    "model": "Model discrepancy",
    "total": "All sources together",
}


def when(moment: datetime | None) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC" if moment else "the readings state no time"


def _stated(facts: dict[str, str]) -> Rows:
    return [[name, text] for name, text in facts.items() if text]


def _papers(item: Item) -> str:
    stated = {"serial": item.serial, "certificate": item.certificate, "due": item.due}
    return ", ".join(filter(None, [item.name, *(f"{key} {value}" for key, value in stated.items() if value)]))


def _circumstances(used: Conditions, frequency: Sequence[float], z0: float) -> dict[str, str]:
    warmth = [f"room {used.temperature:g} °C"] if used.temperature is not None else []
    if read := used.detector_temperature:
        warmth.append(f"detectors {' to '.join(dict.fromkeys(f'{end:.1f}' for end in read))} °C")
    return {
        "Measured": when(used.measured),
        "Operator": used.operator or _UNSTATED,
        "Temperature": ", ".join(warmth) or _UNSTATED,
        "Frequencies": f"{format_span(min(frequency), max(frequency))}, {len(frequency)} in all; reference {z0:g} Ω",
        **{role.replace("_", " ").capitalize(): name for role, name in used.instruments.items()},
        "Instruments": _UNSTATED * (not used.instruments),
    }


def measurement_facts(one: Measurement, said: Rows) -> Rows:
    """Instruments are not named again if they are as `said` before."""
    facts = {"Device": _papers(one.device)}
    if one.device.uncertainty is not None:
        facts["Known to"] = f"{one.device.uncertainty:g} (standard uncertainty of each of Re and Im)"
    facts |= _circumstances(one.conditions, one.frequency, one.z0) | {"Calibration": one.calibration or _UNSTATED}
    return _not_again(_stated(facts), one.conditions, said) + [["Note", text] for text in one.provisos]


def _not_again(rows: Rows, used: Conditions, said: Rows) -> Rows:
    named = [row for row in rows if row[1] in used.instruments.values()]
    if not named or any(row not in said for row in named):
        return rows
    return [row for row in rows if row not in named] + [["Instruments", "as above"]]


def calibration_facts(one: Calibrated, said: Rows) -> Rows:
    ports = "one port" if one.ports == 1 else "two ports"
    facts = {"Calibration": f"{one.identifier}, {ports}{', a refresh' * one.refresh}", "Kit": _papers(one.kit)}
    facts |= {"Also rests on": ", ".join(one.given)} | _circumstances(one.conditions, one.frequency, one.z0)
    facts |= {"Assessment": ". ".join(one.verdict), "Fit": one.health}
    return _not_again(_stated(facts), one.conditions, said) + [["Note", note] for note in one.notes]


def standards(items: Sequence[Item]) -> Table:
    sizes = ["fitted" if one.uncertainty is None else f"{one.uncertainty:g}" for one in items]
    rows = [
        [one.name, one.kind, one.serial or "–", one.certificate or "–", str(one.due or "–"), size]
        for one, size in zip(items, sizes, strict=True)
    ]
    return ["Standard", "Kind", "Serial", "Certificate", "Due", "u of Re and Im"], rows


def requirements(device: Results) -> Table:
    rows, ports = [], len(device.s[0])
    for one in device.requirements:
        name, unit = ("VSWR", "") if one.key.endswith("vswr") else (one.key[4:].replace("_", " "), " dB")
        name = f"{one.line().parameter} {name}" if ports > 1 else name[0].upper() + name[1:]
        low, high = one.interval
        interval = (-np.inf if low is None else low, np.inf if high is None else high)
        value = "no finite value" if one.value is None else supported(one.value, interval, 2) + unit
        spread = "–" if low is None and high is None else span_text(interval).replace("inf", "∞")
        rule = f"{name} {'≤' if one.key.startswith('max') else '≥'} {one.bound:g}{unit}"
        worst = f"{value} at {format_frequency(one.frequency)}"
        rows.append([rule, format_span(one.start, one.stop), worst, spread, one.outcome.upper()])
    return ["Limit", "Band", "Worst point", "95 % interval", "Result"], rows


def _number(value: complex, places: int) -> str:
    return f"{value:z.{places}f}".replace("-", "−") if np.isfinite(value) else "no value"


def _expanded(covariance: Sequence[float | None], factor: float) -> float:
    """Half the long axis of the ellipse: the larger eigenvalue of [[a, b], [b, c]]."""
    a, b, c = np.array(covariance, dtype=float)
    with np.errstate(invalid="ignore"):
        return float(factor * np.sqrt((a + c) / 2 + np.hypot((a - c) / 2, b)))


def values(device: Results, factor: float) -> Table:
    points, rows = device.points(), []
    for name_place, name in enumerate(parameter_names(points)):
        own = parameter(points, name)
        for at in evenly(len(points), SHOWN if points.ports == 1 else SHOWN // 2).tolist():
            point, size = own[at], _expanded(device.covariance[at][name_place], factor)
            places, known = decimals(size, 4), np.isfinite(point.gamma)
            loss = loss_text(point.return_loss, point.interval("return_loss")) if known else "–"
            row = [format_frequency(point.frequency), _number(point.gamma, places)]
            row += [f"{size:.{places}f}" if size > 0 else "–", loss, " ".join(point.flags)]
            rows.append([name] * (points.ports > 1) + row)
    header = ["Frequency", "Γ", "U", "Return loss"] if points.ports == 1 else ["", "Frequency", "S", "U", "Loss"]
    return [*header, "Flags" * bool(points.flag_bits.any())], rows


def errors(check: Check) -> Table:
    """The worst parameter of the worst point in each part of the band."""
    error, measured, known, rows = check.errors(), as_complex(check.s), as_complex(check.expected), []
    names, flagged = parameter_names(check.points()), np.array([*map(bool, check.flags)])
    fails = flagged | (error > check.limit).any(axis=1)
    for part in np.array_split(np.argsort(check.frequency), min(len(error), SHOWN)):
        at = max(part, key=lambda point: (fails[point], error[point].max()))
        place = error[at].argmax()
        places = decimals(_expanded(check.covariance[at][place], 1), 4)
        pair = measured[at, place], known[at, place]
        row = [format_frequency(check.frequency[at]), *[names[place]] * (len(names) > 1)]
        row += [_number(value, places) for value in (*pair, abs(pair[0] - pair[1]))]
        outcome = f"FAIL ({', '.join(check.flags[at])})" if flagged[at] else "FAIL" if fails[at] else "PASS"
        rows.append([*row, _number(error[at, place], 2), f"{check.limit:.2f}", outcome])
    header = ["Frequency", *[""] * (len(names) > 1), "Measured", "Known", "Difference", "Normalised error", "Limit"]
    return [*header, "Result"], rows


def budget(columns: Sequence[Budget], factor: float) -> Table:
    """A two-port's has only each parameter's largest."""
    if len({one.parameter for one in columns}) > 1:
        columns = [one for one in columns if one.point == "largest"]

    def row(name: str, sizes: Sequence[float]) -> list[str]:
        return [name, *(f"{u:.{decimals(one.combined, 4) + 1}f}" for u, one in zip(sizes, columns, strict=True))]

    sources = dict.fromkeys(source for one in columns for source in one.parts)
    rows = [["At", *(format_frequency(one.frequency) for one in columns)]]
    rows += [row(_SOURCES.get(s, s.capitalize()), [one.parts.get(s, 0) for one in columns]) for s in sources]
    rows.append(row("Combined, u", [one.combined for one in columns]))
    rows.append(row(f"Expanded, U (k = {factor:.2f})", [one.expanded for one in columns]))
    return ["Standard uncertainty from", *(f"{one.parameter}, {one.point}" for one in columns)], rows
