"""Figures and words about a pulsed source's Γ and power."""

import math
from collections import Counter
from typing import Any

import numpy as np

from sixport_daq.core.digits import decimals
from sixport_daq.core.power import RELATIVE, power_text
from sixport_daq.core.results import Point, Points
from sixport_daq.core.units import with_prefix

_CHANGED = 4.0  # times the noise of the two ends, from which a change along the pulse is named
_REMEDIES = {
    "unsettled": "too short for the detectors or the sampling. Lengthen the pulses, or use a faster filter or rate",
    "no-dark": "no dark level is reached beside them. Lengthen the gaps, or use a faster filter",
    "saturated": "clipped. Lower the level, or widen the ADC's range",
    "cut": "by an end of the capture, or a gap in it",
    "unstable": "Γ changes within them, and their uncertainty includes that",
}


def summarise_pulses(mean: Point, each: Points, along: Points) -> dict[str, Any]:
    assert mean.power and along.power
    change, noise = abs(along.gamma[-1] - along.gamma[0]), np.trace(along.budget["noise"][[0, -1]].sum(axis=0))
    return {
        "frequency": mean.frequency,
        "re": mean.gamma.real,
        "im": mean.gamma.imag,
        "uncertainty": float(mean.uncertainty),
        **{name: float(getattr(mean.power, name)) for name in ("incident", "u_incident", "absorbed", "u_absorbed")},
        "absolute": mean.power.absolute,
        "mean_flags": list(mean.flags),
        "change": float(change * (change > _CHANGED * np.sqrt(noise))),
        "droop": float(along.power.incident[0] - along.power.incident[-1]),
        "pulses": len(each),
        "flagged": int(np.count_nonzero(each.flag_bits)),
        "flags": dict(Counter(name for names in each.flags for name in names).most_common()),
    }


def gamma_text(summary: dict[str, Any]) -> str:
    places = decimals(summary["uncertainty"], 4)
    flags = f" [{' '.join(summary['mean_flags'])}]" * bool(summary["mean_flags"])
    return f"Γ = {complex(summary['re'], summary['im']):z.{places}f} ± {summary['uncertainty']:.{places}f}{flags}"


def timing_text(summary: dict[str, Any]) -> str:
    text = f"{summary['pulses']:,} pulse{'s' * (summary['pulses'] > 1)} of {with_prefix(summary['width'], 's', 3)}"
    if math.isfinite(summary["period"]):
        text += f", every {with_prefix(summary['period'], 's')}: duty {100 * summary['duty']:.3g} %"
    return text


def pulses_text(summary: dict[str, Any]) -> str:
    incident, absorbed = (
        power_text(summary[name], summary[f"u_{name}"], summary["absolute"]) for name in ("incident", "absorbed")
    )
    lines = [
        f"In the pulse: {gamma_text(summary)}, incident {incident}, absorbed {absorbed}",
        f"{timing_text(summary)}. The first {with_prefix(summary['settling'], 's', 3)} of each are left to settle.",
    ]
    changes = [f"Γ moves by {summary['change']:.2g}"] * bool(summary["change"])
    if abs(droop := summary["droop"]) > max(summary["u_incident"], 0.01):
        changes.append(f"the incident power {'falls' if droop > 0 else 'rises'} by {abs(droop):.2f} dB")
    lines += [f"Along the pulse {' and '.join(changes)}."] * bool(changes)
    for name, count in summary["flags"].items():
        lines.append(f"{count:,} flagged '{name}'" + (f": {_REMEDIES[name]}." if name in _REMEDIES else "."))
    return "\n".join(lines + [RELATIVE] * (not summary["absolute"]))
