"""Summaries in words, for the console and for notebooks."""

from typing import Any

from sixport_daq.core.digits import decimals, loss_text, significant
from sixport_daq.core.power import RELATIVE
from sixport_daq.core.results import IN_LINES_IMPEDANCE, RECIPROCAL, TRANSMISSIONS, Points
from sixport_daq.core.units import format_frequency, format_span, with_prefix
from sixport_daq.summaries.levels import level_lines
from sixport_daq.summaries.sweep import largest_differences

_LEAST_GAIN = 0.1  # dB; a thru may show less
_NO_POWER = {
    "unknown": "No power is known at {}. Readings at several levels have one only if they are solved --by-level.",
    "unresolved": "No absorbed power is given at {}: it is not above its uncertainty, as |Γ| is near 1 or over.",
}


def _reflection_lines(summary: dict[str, Any]) -> list[str]:
    if not (resonance := summary["resonance"]):
        return []
    digits = max(significant(resonance["frequency"], 3 * resonance["uncertainty"], 5), 3)  # that is a rough one
    loss = loss_text(resonance["return_loss"], resonance["return_loss_interval"], 1)
    line = f"Resonance at {with_prefix(resonance['frequency'], 'Hz', digits)}, return loss {loss}"
    if resonance["bandwidth"]:
        low, high = (with_prefix(resonance[edge], "Hz", digits) for edge in ("low", "high"))
        line += f"; 10 dB bandwidth {with_prefix(resonance['bandwidth'], 'Hz', 3)} ({low} to {high})"
    if resonance["loaded_q"]:
        places = decimals(max(resonance["u_loaded"], resonance["loaded_q"] / 30), 0)
        line += f"; loaded Q {resonance['loaded_q']:.{places}f}"
    return [line]


def _map_lines(figures: dict[str, Any]) -> list[str]:
    spans = {axis: dict.fromkeys(f"{1000 * end:.6g}" for end in ends) for axis, ends in figures["extent"].items()}
    lines = [
        f"{figures['spots']} spots: " + ", ".join(f"{axis} {' to '.join(ends)} mm" for axis, ends in spans.items())
    ]
    if figures["magnitude"]:
        lines[0] += "; |Γ| {:.3f} to {:.3f}".format(*figures["magnitude"])
    if figures["flagged_spots"]:
        lines[0] += f"; flagged points at {figures['flagged_spots']} of them"
    if resonance := figures["resonance"]:
        parts = []
        if resonance["span"]:
            parts.append(" to ".join(with_prefix(end, "Hz", 6) for end in resonance["span"]))
            parts.append(f"typical uncertainty of its shift {with_prefix(resonance['uncertainty'], 'Hz', 2)}")
        if resonance["flags"]:
            parts.append("spots in doubt: " + ", ".join(f"{n} {name}" for name, n in resonance["flags"].items()))
        lines.append(f"Resonance: {'; '.join(parts)}")
    if drift := figures["drift_removed"]:
        lines.append(f"Drift of up to {drift['largest']:.2g} in Γ taken out, by {drift['visits']} reference visits")
    return lines


def _loss(extreme: dict[str, Any], sign: int) -> str:
    """With the sign -1, as a gain."""
    level = f" and {extreme['level']:g} dBm" if "level" in extreme else ""
    low, high = sorted(sign * end for end in extreme["interval"])
    return f"{loss_text(sign * extreme['loss'], (low, high))} at {with_prefix(extreme['frequency'], 'Hz', 5)}{level}"


def _two_port_lines(summary: dict[str, Any]) -> list[str]:
    lines, coarse = [], []
    for name, figures in summary["parameters"].items():
        parts = []
        if figures["least"]:
            gains = name in TRANSMISSIONS and figures["least"]["interval"][1] < -_LEAST_GAIN
            quantity = "gain" if gains else "insertion loss" if name in TRANSMISSIONS else "return loss"
            ends = dict.fromkeys(_loss(figures[end], -1 if gains else 1) for end in ("least", "most"))
            parts.append(f"{quantity} {' to '.join(ends)}")
        if delay := figures.get("group_delay"):
            known = f" ± {with_prefix(delay['uncertainty'], 's', 2)}" if delay["uncertainty"] > 0 else ""
            digits = significant(delay["delay"], delay["uncertainty"], 4)
            where = with_prefix(delay["frequency"], "Hz", 5)
            parts.append(f"group delay {with_prefix(delay['delay'], 's', digits)}{known} at {where}")
        if figures["uncertainty"]:
            parts.append(f"typical uncertainty {figures['uncertainty']:.2g}")
        lines += [f"{name}: {'; '.join(parts)}"] * bool(parts)
        if bands := figures.get("too_coarse"):
            coarse.append(f"{name} has no group delay at {bands}: the step is too coarse to unwrap its phase.")
    return lines + coarse + [RECIPROCAL] * summary["reciprocal"] + [IN_LINES_IMPEDANCE] * summary["lines_impedance"]


def _power_lines(figures: dict[str, Any]) -> list[str]:
    parts = []
    for name in ("incident", "absorbed") if figures["absolute"] else ():
        if span := figures[name]:
            places = decimals(u := figures[f"u_{name}"] or 0, 2)
            ends = " to ".join(dict.fromkeys(f"{end:z.{places}f}" for end in span))
            parts.append(f"{name} {ends} dBm" + f" (typically ± {u:.{places}f} dB)" * bool(u))
    lines = [f"Power: {', '.join(parts)}"] * bool(parts) + [RELATIVE] * (not figures["absolute"])
    for key, words in _NO_POWER.items():
        lines += [words.format(f"{figures[key]} point{'s' * (figures[key] > 1)}")] * bool(figures[key])
    return lines


def difference_text(points: Points, reference: Points) -> str:
    size, hertz, name = largest_differences(points, reference)
    return f"{size:.4f}{f' in {name}' * (points.ports > 1)} at {format_frequency(hertz)}"


def summary_text(summary: dict[str, Any]) -> str:
    span = format_span(summary["start"], summary["stop"])
    lines = [f"{summary['points']} point{'s' * (summary['points'] != 1)}, {span}"]
    if summary.get("uncertainty"):
        lines[0] += f"; typical uncertainty of Γ {summary['uncertainty']:.2g}"
    lines += _two_port_lines(summary) if "parameters" in summary else _reflection_lines(summary)
    lines += _map_lines(summary["map"]) if "map" in summary else []
    lines += _power_lines(summary["power"]) if "power" in summary else []
    lines = level_lines(summary["by_level"]) + lines if "by_level" in summary else lines
    if summary["flagged"]:
        counts = ", ".join(f"{count} {name}" for name, count in summary["flags"].items())
        are = "point is" if summary["flagged"] == 1 else "points are"
        lines.append(f"{summary['flagged']} {are} flagged as doubtful: {counts}")
    return "\n".join(lines)
