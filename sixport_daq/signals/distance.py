"""A target's distance, from whatever holds its Γ over frequency."""

from sixport_daq.core.errors import warn
from sixport_daq.core.units import Quantity
from sixport_daq.results.inputs import SweepLike, reflection_of
from sixport_daq.summaries.distance import Distance, GammaTrace, check_target, locate

_Number = complex | float | int | None


def distance(
    sweep: SweepLike,
    background: SweepLike | complex | None = None,
    velocity_factor: float = 1.0,
    reflection_phase: float | str | None = None,
    *,
    cutoff: Quantity | None = None,
) -> Distance:
    """The distance of the strongest echo in a Sweep, a file of results, or a pair of arrays (frequency, Γ).

    Of a two-port, S11 is taken.
    `background` is a sweep without the target, or a number; with none, a constant fixed reflection is fitted.
    `reflection_phase` is the target's in degrees, 180 for metal. Without it the slope alone is used.
    `cutoff` is a waveguide's, like "WR-90" or "6.557 GHz", in place of any that the results remember.
    """
    check_target(velocity_factor, reflection_phase)
    caveats: list[str] = []
    trace = _trace(sweep, "the sweep", caveats, cutoff)
    empty = background if isinstance(background, _Number) else _trace(background, "the background", caveats)
    target = locate(trace, empty, velocity_factor, reflection_phase, caveats)
    for caveat in caveats:
        warn(caveat)
    return target


def _trace(source: SweepLike, name: str, caveats: list[str], cutoff: Quantity | None = None) -> GammaTrace:
    return GammaTrace.of(*reflection_of(source, name), caveats, cutoff=cutoff)
