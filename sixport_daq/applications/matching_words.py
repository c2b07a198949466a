"""What is said of a match: the verdict with its next step, and the notes."""

from dataclasses import replace

from sixport_daq.applications.matching_load import Measured
from sixport_daq.applications.matching_parts import Stock
from sixport_daq.applications.matching_results import Matching, MatchingNetwork, chain_of, figures_of, has_stub, poorest
from sixport_daq.core.results import provisos
from sixport_daq.core.units import format_span, with_prefix

_HOT = 1.0  # dB lost in a network, from which that is said
_USUAL_Q = (50.0, 200.0)  # of an inductor and a capacitor
_UNCERTAINTY = {
    "stated": "and the measurement's 95 % uncertainty.",
    "given": "and the 95 % uncertainty that you gave.",
    "noise": "and the trace's noise. The sweep states no uncertainty: give its calibration's with --uncertainty.",
    "none": "but nothing for the measurement, which states no uncertainty. Give that with --uncertainty.",
}


def _shortfall(best: MatchingNetwork, found: Matching, measured: Measured, stock: Stock) -> str:
    """What keeps the best network from the goal."""
    (frequency, gamma, outline), goal, width = measured.band, found.goal, measured.high - measured.low
    if found.bode_fano < goal:
        return (
            f"The band is too wide for this load: by Bode and Fano, no lossless network gives over about "
            f"{found.bode_fano:.1f} dB across it, or {goal:g} dB across more than about "
            f"{with_prefix(width * found.bode_fano / goal, 'Hz', 2)}. Narrow the band, or lower the load's Q."
        )
    if any(one.worst_return_loss >= goal for one in found.networks):
        return "Those that would are impractical: match nearer to the load, or in two steps."
    if width and max(one.exact_return_loss for one in (best, *found.networks)) < goal:
        limit = f", which may give up to about {found.bode_fano:.0f} dB (Bode-Fano)" * (found.bode_fano < 60)
        return f"The band is too wide for two parts. Narrow it, or use more parts{limit}."
    if best.impractical or not best.parts:
        return "Match nearer to the load, or in two steps."
    best = next((one for one in (*found.networks, found.bare) if one.return_loss >= goal), best)
    if best.return_loss < goal:
        return "The values at hand are too coarse: trim to the exact ones (-v), or make them up from two parts."
    by_parts = poorest(stock.worst(*chain_of(best), frequency, gamma[None]))
    by_load = poorest(stock.reflection(*chain_of(best), frequency, outline))
    if by_load < by_parts:
        return "The measurement's uncertainty costs most: average more, or calibrate better."
    return "The tolerances cost most: use closer ones, or trim it while you measure."


def verdict_of(found: Matching, measured: Measured, stock: Stock) -> str:
    where = f"{'at' if measured.low == measured.high else 'from'} {format_span(*found.band)}"
    goal, numbered = found.goal, list(enumerate(found.networks, 1))
    if found.bare.worst_return_loss >= goal:
        better = f" Network 1 would make that {figures_of(found.networks[0])}." if numbered else ""
        return f"Already matched {where}: return loss {figures_of(found.bare)}, and the goal is {goal:g} dB.{better}"
    best = found.networks[0] if numbered else found.bare
    if not found.passed:
        nearest = f"The best is {best}: {figures_of(best)}." if numbered else "None improves on the load."
        return f"No network here keeps {goal:g} dB {where}. {nearest}\n{_shortfall(best, found, measured, stock)}"
    in_air = has_stub(best) and stock.velocity_factor == 1 and not stock.cutoff
    lines = [f"To match {where}, fit from the load: {best}. Return loss {figures_of(best)}."]
    lines += ["Those lengths are in air: for a cable or a board, give --velocity-factor."] * in_air
    good = [(number, one) for number, one in numbered if one.worst_return_loss >= goal and not one.impractical]
    singles, lumped = [x for x in good if len(x[1].parts) == 1], [x for x in good if not has_stub(x[1])]
    if len(best.parts) == 1:
        lines[0] += " One part is enough."
    elif singles or (lumped and has_stub(best)):
        number, other = (singles or lumped)[0]
        why = f"One part is enough for {goal:g} dB" if singles else "Without a stub"
        lines.append(f"{why}: network {number}, {other}: {figures_of(other)}.")
    return "\n".join(lines)


def notes_of(found: Matching, measured: Measured, stock: Stock, port: int | None) -> list[str]:
    moved = measured.points.metadata.get("operations")
    moved = [str(one) for one in (moved if isinstance(moved, list) else ()) if not str(one).startswith("referred")]
    notes = [
        f"The network goes at the reference plane ({'; '.join(moved)})."
        if moved
        else "The network goes at the plane of the calibration. If it will be elsewhere, move the plane there with "
        "--port-extension or --deembed.",
        f"The worst case has parts within {100 * stock.tolerance:g} %, lengths within "
        f"{100 * stock.length_tolerance:g} %, {_UNCERTAINTY[measured.basis]}",
    ]
    if stock.cutoff:
        notes.append(f"Lengths are in a guide with a cut-off of {with_prefix(stock.cutoff, 'Hz')}.")
    elif any(map(has_stub, found.networks)):
        notes.append(f"Lines and stubs are of {stock.z0:g} Ω, with a velocity factor of {stock.velocity_factor:g}.")
    best, points = (*found.networks, found.bare)[0], measured.points
    if ((points.flag_bits != 0) & (points.frequency >= best.low) & (points.frequency <= best.high)).any():
        notes.append("Some points within the bandwidth are flagged, so that is doubtful.")
    if port:
        notes.append(f"This is S{port}{port}, which holds while port {3 - port} ends in {stock.z0:g} Ω.")
    if found.networks and (loss := found.networks[0].loss) > _HOT:
        notes.append(f"Network 1 turns {1 - 10 ** (-loss / 10):.0%} of the power into heat, which flatters its match.")
    if not stock.is_lossy and (lumped := [one for one in found.networks if not has_stub(one)]):
        real = replace(stock, inductor_q=_USUAL_Q[0], capacitor_q=_USUAL_Q[1])
        if (loss := real.dissipation(*chain_of(lumped[0]), *measured.band[:2]).max()) > _HOT:
            notes.append(
                f"Parts are taken as lossless, but usual ones would lose {loss:.1f} dB here, and change the values. "
                "Give --inductor-q and --capacitor-q."
            )
    return notes + provisos(measured.points)
