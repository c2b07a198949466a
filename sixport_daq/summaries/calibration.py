"""A calibration in words and tables, for `sixport show` and the report."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.known.roughness import usual_strength
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import evenly
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Law
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import format_frequency, format_span, with_prefix

_SHOWN = 5  # frequencies


@dataclass(frozen=True)
class Section:
    title: str
    header: list[str]
    rows: list[list[str]]


def _polar(value: complex) -> str:
    return f"{abs(value):.4f} ∠{np.angle(value, deg=True):z.1f}°" if np.isfinite(value) else "none"


def fit_summary(calibration: Calibration) -> str:
    findings = record_of(calibration).findings
    freedom = findings.freedom.sum()
    test = f"χ² per degree of freedom {findings.misfit.sum() / freedom:.2f}" if freedom else "no spare equations"
    return f"{test}; typical uncertainty of Γ {np.median(findings.typical_uncertainty):.2g}"


def _roughness(calibration: Calibration) -> str:
    rough, laws = record_of(calibration).correction.roughness, record_of(calibration).correction.laws
    model = 100 * rough.response_error(usual_strength(laws))
    parts = [f"standards {rough.standards:.2g} in Γ"] * bool(rough.standards) + [f"model {model:.2g} %"] * bool(model)
    return ", ".join(parts) or "none beyond what the kit states"


def _follows(law: Law) -> str:
    if not (variation := law.variation):
        return ""
    warmth = "temperature ({:.1f} to {:.1f} °C)".format(*variation.temperatures)
    return " and ".join(["frequency"] * bool(variation.frequency_terms) + [warmth] * bool(variation.temperature_terms))


def _facts(calibration: Calibration) -> Section:
    settings, frequency = calibration.settings, calibration.frequency
    bench = calibration.readings.metadata.get("bench", {})
    facts = {
        "Identifier": calibration.identifier,
        "Measured": settings["measured"] + (" (a refresh)" if settings["refresh"] else ""),
        "Frequencies": f"{format_span(frequency[0], frequency[-1])}, {len(frequency)} in all",
        "Kit": calibration.kit.name,
        "Left out": ", ".join(settings["exclude"]),
        "Generator": bench.get("generator", ""),
        "Detectors": bench.get("detectors", ""),
        "Laws follow": _follows(record_of(calibration).correction.laws[0]),
        "Health": fit_summary(calibration),
        "Roughness": _roughness(calibration),
    }
    rows = [[name, str(value)] for name, value in facts.items() if value]
    return Section("Calibration", [], rows + [["Note", note] for note in calibration.notes])


def _law_row(name: str, law: Law, unit: str) -> list[str]:
    ends = law.reading_at(law.fitted_positions)
    curve = Curve(law, ends)
    shape = law.describe(ends, curve.power, curve.slope)
    dark = with_prefix(law.offset, unit, 3) if law.has_offset else ""
    span = " to ".join(with_prefix(end, unit, 3) for end in law.fitted)
    return [name, law.kind, shape, dark, span, f"{with_prefix(law.floor, unit, 2)} + {100 * law.fraction:.2g} %"]


def standards(calibration: Calibration, index: int) -> Section:
    findings, rows = record_of(calibration).findings, []
    for place, name in enumerate(findings.names):
        residual, stated = findings.residual[:, place], findings.gamma_uncertainty[index, place]
        found = _polar(findings.gamma[index, place]) + (f" ± {stated:.2g}" if stated else "")
        rows.append([name, calibration.kit.standards[name].kind, found, f"{np.sqrt(np.nanmean(residual**2)):.2f}"])
    at = format_frequency(calibration.frequency[index])
    return Section("Standards", ["Name", "Kind", f"Γ as fitted, at {at}", "RMS residual (1 is noise)"], rows)


def sections(calibration: Calibration, index: int | None = None) -> list[Section]:
    """At the calibration frequency of that index, or else at a few across the band."""
    junction, count = calibration.junction, len(calibration.frequency)
    shown = evenly(count, _SHOWN) if index is None else np.array([index])
    header = ["", *(format_frequency(frequency) for frequency in calibration.frequency[shown])]
    numbers = junction.constants | dict(zip(("q3", "q5", "q6"), junction.q_points.T, strict=True))
    named = zip(DETECTORS, record_of(calibration).correction.laws, strict=True)
    laws = [_law_row(name, law, calibration.readings.unit) for name, law in named]
    return [
        _facts(calibration),
        Section(
            "Junction (gauge: D = 1; B, F, H real)",
            header,
            [[name, *map(_polar, values[shown])] for name, values in numbers.items()],
        ),
        Section("Detector laws", ["", "Kind", "Shape", "Dark offset", "Fitted on", "Noise"], laws),
        standards(calibration, count // 2 if index is None else index),
    ]
