"""Numbers printed to the digits that their uncertainty supports.

They end where it does, and it has two significant digits up to 0.35 and one from there: the Particle Data Group's rule.
"""

import math

_MOST = 9


def _last_place(uncertainty: float) -> int:
    """As a power of ten."""
    return math.floor(math.log10(uncertainty / 3.55))


def decimals(uncertainty: float, otherwise: int) -> int:
    """`otherwise` is for a number whose uncertainty is not stated."""
    if not uncertainty > 0:
        return otherwise
    if math.isinf(uncertainty):
        return 0
    return min(max(-_last_place(uncertainty), 0), _MOST)


def deviation(interval: tuple[float, float]) -> float:
    """The standard uncertainty that a 95 % interval stands for."""
    low, high = interval
    return math.inf if math.isinf(low) or math.isinf(high) else float(high - low) / 4


def supported(value: complex, interval: tuple[float, float], otherwise: int) -> str:
    return f"{value:z.{decimals(deviation(interval), otherwise)}f}"


def span_text(interval: tuple[float, float]) -> str:
    """Its two ends. One beside an endless one is rough."""
    size = deviation(interval)
    nearer = min(map(abs, interval))
    return " to ".join(f"{end:z.{decimals(nearer if math.isinf(size) else size, 2)}f}" for end in interval)


def loss_text(loss: float, interval: tuple[float, float], otherwise: int = 2) -> str:
    """In dB. A loss whose interval has no end is lost in the uncertainty, and only its lower end means anything."""
    low, high = interval
    if math.isinf(high) and math.isfinite(low):
        return f"over {math.floor(low)} dB"
    return f"{supported(loss, interval, otherwise)} dB"


def significant(value: float, uncertainty: float, otherwise: int) -> int:
    """The same as a count of significant digits, at least two."""
    if not (0 < uncertainty < math.inf and 0 < abs(value) < math.inf):
        return otherwise
    return min(max(math.floor(math.log10(abs(value))) - _last_place(uncertainty) + 1, 2), _MOST)
