"""A calibration in words and tables, for `sixport show` and the report, and as numbers by name, for JSON."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.known.excess_variance import usual_drive
from sixport_daq.calibration.known.identity import identity_words
from sixport_daq.calibration.known.kit import identity_of, on_each_port
from sixport_daq.calibration.stored.assessment import assess, power_uncertainty
from sixport_daq.calibration.stored.calibration import fit_summary, record_of
from sixport_daq.calibration.stored.validity import instruments_of, is_simulated, overdue_in, standards_used, table_of
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.curve import Curve
from sixport_daq.core.digits import decimals
from sixport_daq.core.law import Law
from sixport_daq.core.model import Junction
from sixport_daq.core.readings import detector_names
from sixport_daq.core.units import format_frequency, format_span, with_prefix
from sixport_daq.files.log_format import LogFormat
from sixport_daq.files.sources import LEFT_OUT

_SHOWN = 5  # frequencies


@dataclass(frozen=True)
class SummaryTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def _polar(value: complex, uncertainty: float = 0.0) -> str:
    if not np.isfinite(value):
        return "none"
    places, degrees = decimals(uncertainty, 4), decimals(np.degrees(uncertainty / (abs(value) or np.inf)), 1)
    stated = f" ± {uncertainty:.{places}f}" if uncertainty else ""
    return f"{abs(value):.{places}f} ∠{np.angle(value, deg=True):z.{degrees}f}°{stated}"


def junctions(calibration: Calibration) -> dict[str, Junction]:
    """Each six-port, by the words that tell it from the other in a title."""
    if not record_of(calibration).dual:
        return {"": calibration.junction}
    return {f" of port {side + 1}": Junction(calibration.junction.pairs[:, side]) for side in range(2)}


def _constants(junction: Junction) -> dict[str, Array]:
    return junction.constants | dict(zip(("q3", "q5", "q6"), junction.q_points.T, strict=True))


def _excess_variance(calibration: Calibration) -> str:
    excess, laws = record_of(calibration).correction.excess_variance, record_of(calibration).correction.laws
    model = 100 * excess.response_error(usual_drive(laws))
    parts = [f"standards {excess.standards:.2g} in Γ"] * bool(excess.standards) + [f"model {model:.2g} %"] * bool(model)
    return ", ".join(parts) or "none beyond what the kit states"


def _follows(law: Law) -> str:
    return " and ".join(effect.words for effect in law.effects)


def _repeating(calibration: Calibration) -> str:
    if not (feed := record_of(calibration).correction.feed):
        return ""
    verdict = "so only reciprocal devices can be measured" if feed.reciprocal else "which tells S21 from S12"
    size = f"to {100 * feed.uncertainty:.2g} %" if feed.uncertainty else "within the noise"
    return f"{size}, {verdict}"


def _power(calibration: Calibration) -> str:
    record = record_of(calibration)
    if not (scale := record.correction.scale):
        return "relative, as no power sensor was read"
    read = np.isfinite(record.readings.sensor).any()
    origin = "by a power sensor" if read else "kept from before the refresh"
    span = format_span(scale.frequency[0], scale.frequency[-1])
    return f"absolute, {origin}: ±{power_uncertainty(record):.2g} dB at {span}"


def _operator(calibration: Calibration) -> str:
    recorded = table_of(calibration.readings.metadata, "lab").get("operator", "")
    return str(calibration.settings.get("operator") or recorded)


def _facts(calibration: Calibration) -> SummaryTable:
    settings, frequency = calibration.settings, calibration.frequency
    metadata, kit = calibration.readings.metadata, calibration.kit
    papers = {name: identity_words(one) for name, one in standards_used(kit, calibration.standards).items()}
    logs = LogFormat.of(calibration.readings)
    facts = {
        "Identifier": calibration.identifier,
        "Measured": settings["measured"] + (" (a refresh)" if settings["refresh"] else ""),
        "Frequencies": f"{format_span(frequency[0], frequency[-1])}, {len(frequency)} in all",
        "Bench": "simulated" * is_simulated(metadata),
        "Operator": _operator(calibration),
        "Temperature": f"{settings['temperature']:g} °C" if "temperature" in settings else "",
        "Kit": ", ".join(filter(None, [kit.name, identity_words(identity_of(kit))])),
        **{f"Standard {name}": words for name, words in papers.items()},
        "Warning": " ".join(overdue_in(record_of(calibration))),
        "Left out": ", ".join(settings["exclude"]),
        "Files left out": ", ".join(map(str, calibration.readings.metadata.get(LEFT_OUT, ()))),
        "Logs": ", in ".join(filter(None, [",".join(logs.channels), logs.unit])),
        **{role.replace("_", " ").capitalize(): name for role, name in instruments_of(metadata).items()},
        "Laws follow": _follows(record_of(calibration).correction.laws[0]),
        "States repeat": _repeating(calibration),
        "Health": fit_summary(calibration),
        "Power": _power(calibration),
        "Extra scatter": _excess_variance(calibration),
    }
    rows = [[name, str(value)] for name, value in facts.items() if value]
    return SummaryTable("Calibration", [], rows + [["Note", note] for note in calibration.notes])


def _law_row(name: str, law: Law, unit: str) -> list[str]:
    ends = law.reading_at(law.fitted_positions)
    curve = Curve(law, ends)
    shape = law.describe(ends, curve.power, curve.slope)
    dark = with_prefix(law.offset, unit, 3) if law.has_offset else ""
    span = " to ".join(with_prefix(end, unit, 3) for end in law.fitted)
    return [name, law.kind, shape, dark, span, f"{with_prefix(law.floor, unit, 2)} + {100 * law.fraction:.2g} %"]


def standards(calibration: Calibration, index: int) -> SummaryTable:
    findings, dual, rows = record_of(calibration).findings, record_of(calibration).dual, []
    for place, name in enumerate(findings.names):
        residual, stated = findings.residual[:, place], findings.gamma_uncertainty[index, place]
        fitted = _polar(findings.gamma[index, place], stated)
        parts = on_each_port(calibration.kit, name) if dual else [name]
        kind = "/".join(dict.fromkeys(calibration.kit.standards[part].kind for part in parts))
        rows.append([name, kind, fitted, f"{np.sqrt(np.nanmean(residual**2)):.2f}"])
    at, what = format_frequency(calibration.frequency[index]), "S21 (thru, line) or S11" if dual else "Γ"
    return SummaryTable("Standards", ["Name", "Kind", f"{what} as fitted, at {at}", "RMS residual (1 is noise)"], rows)


def _over_frequency(title: str, numbers: dict[str, Array], frequency: Array, shown: Array) -> SummaryTable:
    rows = [[name, *map(_polar, values[shown])] for name, values in numbers.items()]
    return SummaryTable(title, ["", *map(format_frequency, frequency[shown])], rows)


def sections(calibration: Calibration, index: int | None = None) -> list[SummaryTable]:
    """The facts, each junction, any feed, the laws and the standards.

    At the calibration frequency of that index, or else at a few across the band.
    """
    correction, frequency = record_of(calibration).correction, calibration.frequency
    shown, tables = evenly(len(frequency), _SHOWN) if index is None else np.array([index]), [_facts(calibration)]
    for which, junction in junctions(calibration).items():
        gauge = "D = 1; B, F, H real" if len(tables) == 1 else "on port 1's scale; B, D, F, H real"
        tables.append(_over_frequency(f"Junction{which} (gauge: {gauge})", _constants(junction), frequency, shown))
    if feed := correction.feed:
        states = zip(feed.states, feed.constants.transpose(1, 2, 0), strict=True)
        numbers = {f"{state}: C{n}": values for state, three in states for n, values in enumerate(three, 1)}
        tables.append(_over_frequency("Feed, by state: a2/a1 = (C3 + C1 ρ1) / (1 + C2 ρ2)", numbers, frequency, shown))
    named = zip(detector_names(len(correction.laws)), correction.laws, strict=True)
    laws = [_law_row(name, law, calibration.readings.unit) for name, law in named]
    tables.append(SummaryTable("Detector laws", ["", "Kind", "Shape", "Dark offset", "Fitted on", "Noise"], laws))
    return [*tables, standards(calibration, len(frequency) // 2 if index is None else index)]


def calibration_fields(calibration: Calibration, index: int | None = None, file: str = "") -> dict[str, Any]:
    """Arrays run over all its frequencies, or hold only that of the `index`."""
    record, some = record_of(calibration), slice(None) if index is None else slice(index, index + 1)
    findings, laws, freedom = record.findings, record.correction.laws, record.findings.freedom.sum()
    constants = map(_constants, junctions(calibration).values())
    over_frequency = zip(findings.gamma.T, findings.gamma_uncertainty.T, findings.residual.T, strict=True)
    verdict = assess(record, file)
    return {
        "verdict": {"text": verdict.headline, **asdict(verdict)},
        "identifier": calibration.identifier,
        "measured": calibration.settings["measured"],
        "operator": _operator(calibration),
        "temperature": calibration.settings.get("temperature"),
        "kit": calibration.kit.name,
        "z0": calibration.z0,
        "cutoff": calibration.cutoff,
        "excluded": calibration.settings["exclude"],
        "notes": calibration.notes,
        "chi2_per_freedom": findings.misfit.sum() / freedom if freedom else None,
        "typical_uncertainty": np.median(findings.typical_uncertainty[some]),
        "frequency": calibration.frequency[some],
        "junctions": [{name: values[some] for name, values in one.items()} for one in constants],
        "unit": calibration.readings.unit,
        "laws": {
            name: {"kind": law.kind, "dark": law.offset if law.has_offset else None, "fitted": law.fitted}
            | {"noise_floor": law.floor, "noise_fraction": law.fraction}
            for name, law in zip(detector_names(len(laws)), laws, strict=True)
        },
        "standards": {
            name: {"gamma": gamma[some], "uncertainty": uncertainty[some], "residual": residual[some]}
            for name, (gamma, uncertainty, residual) in zip(findings.names, over_frequency, strict=True)
        },
    }
