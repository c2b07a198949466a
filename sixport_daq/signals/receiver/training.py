"""What a training can calibrate, and what it says of the constellation."""

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError
from sixport_daq.signals.modulation import ORDERS, Constellation, constellation_of

FEWEST = 32  # symbols: fewer match some stretch of any long capture by chance
PROBE = 128  # symbols that are searched for; over more, phase noise and clock offset spoil the match
_THIN = 0.05  # of their RMS: symbols that keep so close to a line or a circle are on it
_ON_POINT = 0.05  # of the spacing; it allows for symbols that were written with two decimals
_REPEATING = 0.9  # a correlation with itself, a few symbols on, at which the training has no one place
_SHIFTS = 8  # symbols, over which that is looked for
_SAME_POWER = 0.15  # by which the RMS of a few hundred symbols may differ from their constellation's
_PAYLOAD = 64  # symbols that are needed to tell the constellation's size


def _thickness(*columns: Array) -> float:
    """The RMS of the combination of these columns that varies least."""
    return float(np.sqrt(max(np.linalg.eigvalsh(np.cov(columns))[0], 0)))


def on_line(symbols: Array) -> bool:
    return _thickness(symbols.real, symbols.imag) < _THIN


def _on_circle(symbols: Array) -> bool:
    return _thickness(symbols.real, symbols.imag, abs2(symbols)) < _THIN


def check_training(name: str, symbols: Array, modulation: str, learns_laws: bool) -> None:
    """`symbols` have unit power. `learns_laws` if four detectors are to be calibrated from them alone."""
    if len(symbols) < FEWEST:
        raise InputError(
            f"{name}: {len(symbols)} training symbols are too few to find and to calibrate on. Send at least "
            f"{FEWEST}, and better 256."
        )
    probe = symbols[:PROBE] - symbols[:PROBE].mean()
    alike = max(abs(np.vdot(probe[:-shift], probe[shift:])) / (len(probe) - shift) for shift in range(1, _SHIFTS + 1))
    if (power := abs2(probe).mean()) < _THIN**2 or alike > _REPEATING * power:
        raise InputError(
            f"{name}: the first {len(probe)} training symbols repeat a short pattern, so they fix neither timing nor "
            "carrier. Use random symbols, or start the file after the pattern."
        )
    if modulation != "bpsk" and on_line(symbols):
        raise InputError(
            f"{name}: the training symbols all lie on one line, so they cannot calibrate for {modulation}, which "
            f"leaves it. Train with {modulation} symbols."
        )
    if learns_laws and modulation.endswith("qam") and _on_circle(symbols):
        raise InputError(
            f"{name}: the training symbols all lie on one circle, so they cannot calibrate the detectors for "
            f"{modulation}, which leaves it. Train with {modulation} symbols, or give a stored calibration (--cal)."
        )
    if not _sizes_on_points(symbols, constellation_for(modulation, symbols)):
        fitting = next((other for other in ORDERS if _sizes_on_points(symbols, constellation_for(other, symbols))), "")
        if ORDERS.get(fitting, 0) > ORDERS[modulation]:
            raise InputError(
                f"{name}: the training symbols are {fitting}, and do not lie on the points of {modulation}. Check the "
                "modulation, and that this is the right file."
            )


def constellation_for(modulation: str, symbols: Array) -> Constellation:
    """PSK is turned as the training is: QPSK may lie on the axes or between them."""
    order = ORDERS[modulation]
    if not modulation.endswith("psk"):
        return Constellation(modulation)
    mean = np.mean(np.exp(1j * order * np.angle(symbols)))
    if abs(mean) <= 0.5:
        return constellation_of(modulation)
    # The cut keeps clear of the usual turns, as the point that comes first fixes the bits.
    return Constellation(modulation, float(np.angle(-1j * mean) + np.pi / 2) / order)


def _sizes_on_points(symbols: Array, constellation: Constellation) -> list[float]:
    """Each RMS of the constellation at which all the symbols are points of it."""
    sizes = []
    for size in np.abs(symbols).max() / np.unique(np.abs(constellation.points).round(9)):
        points = constellation.nearest(symbols / size)
        size = np.vdot(points, symbols).real / abs2(points).sum()
        if np.sqrt(abs2(symbols / size - points).mean()) < _ON_POINT * constellation.spacing:
            sizes.append(float(size))
    return sizes


def size_of(constellation: Constellation, symbols: Array, payload: Array) -> float:
    """The constellation's RMS on the scale of the training `symbols`.

    QPSK training may be any four points of QAM, or have its mean power. The `payload` that follows tells which.
    """
    sizes = _sizes_on_points(symbols, constellation)
    own = [size for size in sizes if abs(size - 1) < 2 * _SAME_POWER]
    if constellation.is_psk or (own and not _on_circle(symbols)):
        return own[0] if own else 1.0
    alone = (size for name in ORDERS for size in _sizes_on_points(symbols, constellation_for(name, symbols)))
    sizes.append(next(alone, 1.0))  # the same mean power as the training's own constellation
    if len(payload) < _PAYLOAD:
        return min(sizes, key=lambda size: abs(size - 1))
    measured, early = float(np.sqrt(abs2(payload).mean())), payload[: 2 * _PAYLOAD]
    near = [size for size in sizes if abs(size / measured - 1) < _SAME_POWER] or [measured]
    return max(near, key=lambda size: constellation.coherence(early / size, constellation.nearest(early / size)).mean())
