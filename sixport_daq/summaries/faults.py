"""The faults of a cable: where each echo of a chain is, how much it reflects there, and what it is.

An echo is its fault's reflection ρ, times the line's loss, times the share T of the wave that passes each nearer fault
there and back. T is 1 - |ρ|² if that fault is lossless, and (1 - |ρ|)² if it is a resistor.

The kind is in the phase of ρ, which is the echo's phase carried on to zero frequency: 0 for a higher impedance, and
180° for a lower one. The further the band is from zero, the less sure that is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.units import LIGHT_SPEED, with_prefix
from sixport_daq.summaries.cable_loss import NEPER
from sixport_daq.summaries.chain import APART, MOST, SIZE, TILT, Chain, Line, find_chain
from sixport_daq.summaries.distance import GammaTrace, shows_bend
from sixport_daq.summaries.echo import PHASE, SLOPE, Echo, across_band

FEWEST_FOR_FAULTS = 16  # frequencies: two echoes, and as many numbers again to judge the noise by
SMALLEST = 0.01  # |ρ| that is listed, unless another is asked for
OPEN, SHORT, HIGH, LOW, UNTOLD = "open", "short", "high impedance", "low impedance", "cannot tell"
_TOTAL = 0.85  # |ρ| from which a fault is an open or a short
_SURE = 3.0  # uncertainties
_MOST_DOUBT, _OFF_AXIS = np.radians(60), np.radians(25)  # of a phase that tells a kind
_INDUCTIVE, _OFF_INDUCTIVE = np.radians(70), np.radians(35)  # a series L's phase, from 90° if small; a shunt C's + 180°
_MASKED = 0.25  # of the smallest size, down to which echoes are sought, as nearer faults weaken them
_TOO_MUCH = 1.1  # |ρ|
_UNEXPECTED = 0.05  # of a total reflection's echo. A calibration's errors make weaker ones behind it
_ROUGH = 8.0  # times the noise, from which what is left is worth a warning
_FAR = 10.0  # resolutions, from which an echo's fall is put down to the line
_LOSSY = 0.05  # nepers, from which that is worth a warning
_CROWDED = 0.8  # of the range


@dataclass(frozen=True)
class Fault:
    """Each `u_` is a standard uncertainty."""

    distance: float  # m from the reference plane
    u_distance: float
    size: float  # |ρ| at the fault, as a mean over the band
    u_size: float
    kind: str
    impedance: float  # Ω that the wave meets there. NaN unless the fault is a resistance or a step, and not total
    u_impedance: float
    echo: float  # the |Γ| that it returns to the port


class _Reading(NamedTuple):
    u_slope: float
    u_size: float  # relative
    sign: int  # +1 for a higher impedance, -1 for a lower, and 0 if the phase does not tell
    is_real: bool
    is_bent: bool


def _root(trace: GammaTrace) -> Array:
    return np.asarray(np.sqrt(trace.frequency / trace.frequency.mean()))


def _fall(chain: Chain, k: int, trace: GammaTrace) -> tuple[float, float]:
    """The nepers at the mean frequency of a loss in √f that would make the echo fall as it does; and their doubt."""
    envelope, root = chain.envelope(k) + 1e-12, _root(trace)
    nepers = -np.polyfit(root, np.log(envelope), 1, w=envelope)[0]
    return min(nepers, max(-np.log(envelope.mean()), 0)), _SURE * np.sqrt(chain.covariance(k)[TILT, TILT]) / np.ptp(
        root
    )


def _unstated_decay(chain: Chain, trace: GammaTrace) -> float:
    """Nepers for each second of delay, by the echo that tells them best. One that rises is a reactance's."""
    far = [(k, delay) for k, delay in enumerate(chain.delays) if delay * np.ptp(trace.guided) > _FAR]
    rates = [np.divide(_fall(chain, k, trace), delay) for k, delay in far if not trace.cutoff]
    rate, doubt = min((one for one in rates if one[0] > -one[1]), key=lambda one: one[1], default=(0, 0))
    return float(rate * (rate > doubt))


def _skin(echo: Echo, stated: Array, unstated: float, root: Array) -> tuple[Array, Array]:
    """What a cable's loss may do beyond the model: the echo's bend (points,), and its phase's lag as a line in x.

    The skin effect lags the phase by as many radians as it takes nepers. They are those `stated` (points,), and
    those that the echo's fall tells of.
    """
    x, lag = across_band(echo.frequency), stated + unstated * root
    shape = np.exp(-unstated * root - 1j * lag + 1j * np.polyval(line := np.polyfit(x, lag, 1), x))
    bend = (shape - np.polyval(np.polyfit(x, shape, 1), x)) / np.abs(shape).mean()
    return np.abs(bend), line


def _read(chain: Chain, k: int, trace: GammaTrace) -> _Reading:
    echo, loss, joint = chain.echo(k), chain.losses[k], chain.covariance(k)
    bend, lags = _skin(echo, -np.log(loss), max(_fall(chain, k, trace)[0], 0), _root(trace))
    noise, added = np.sqrt([trace.noise, trace.smooth]) / loss.mean()
    covariance = echo.covariance(noise, added, np.sqrt(trace.smooth))
    covariance += np.diag(np.maximum(joint.diagonal()[:2] - covariance.diagonal(), 0))
    merged = echo.merged_variance(noise, np.sqrt(trace.smooth + 2 * bend**2))
    is_bent, covariance = shows_bend(merged, covariance), covariance + np.diag(merged)

    # A waveguide's loss has no such lag, and a cable's has between none and all of it.
    lags, to_zero = lags * (not trace.cutoff), np.array([1, echo.frequency.mean() / echo.band])
    lag = np.polyval(lags, -to_zero[1]) / 2
    phase, doubt = to_zero @ echo.parameters[:2] + lag, _SURE * np.sqrt(to_zero @ covariance @ to_zero) + abs(lag)
    rises = (echo.parameters[TILT] - _SURE * np.sqrt(joint[TILT, TILT])) * to_zero[1] > 0.3 and not trace.cutoff
    axis, off_axis = (_INDUCTIVE, _OFF_INDUCTIVE) if rises else (0, _OFF_AXIS)
    along = np.cos(phase - axis)
    told = doubt < _MOST_DOUBT and np.arccos(abs(along)) < off_axis + doubt / 2
    u_size = np.sqrt(max(joint[SIZE, SIZE] / echo.strength**2, covariance[PHASE, PHASE]))
    u_slope = np.sqrt(covariance[SLOPE, SLOPE] + lags[0] ** 2)
    return _Reading(u_slope, u_size, int(np.sign(along) * told), told and not rises, is_bent)


def _share_lossless(chain: Chain, k: int, reading: _Reading) -> float:
    """1 for a lossless fault and 0 for a resistor, as its multiple reflections tell; ½ if they do not."""
    rebound, uncertainty = chain.rebound(k)
    if abs(rebound) > _SURE * uncertainty:
        return float(rebound < 0)
    return 1.0 if reading.sign and not reading.is_real else 0.5


def find_faults(
    trace: GammaTrace, z0: float, velocity_factor: float, loss: Array | None, smallest: float, notes: list[str]
) -> list[Fault]:
    """The nearest first. `loss` is (points,) in dB/m, if it is known. It adds to the `notes`."""
    speed = velocity_factor * LIGHT_SPEED / 2  # metres for each second of delay
    decay = np.zeros(len(trace.gamma)) if loss is None else 2 * speed * loss / NEPER
    chain = find_chain(Line(trace.guided, trace.gamma, trace.noise, decay), _MASKED * smallest)
    reach, resolution = trace.limits(velocity_factor)
    floor = np.interp(chain.delays, chain.left[0], chain.floor(flanks=False)) + np.sqrt(2 * trace.smooth.mean())

    unstated = _unstated_decay(chain, trace) / speed if loss is None else 0  # Np/m, there and back
    found: list[Fault] = []
    merged, behind, held = list[float](), list[float](), 0.0
    passed, u_passed, line, u_line = 1.0, 0.0, z0, 0.0  # at the fault in hand; both uncertainties are relative
    for k, (metres, strength) in enumerate(zip(speed * chain.delays, chain.strengths, strict=True)):
        size = chain.envelope(k).mean() / passed
        if ended := bool(found) and found[-1].size + min(found[-1].u_size, 1 - _TOTAL) > _TOTAL:
            is_own = metres > found[-1].distance + 2 * APART * resolution  # and no part of the total one's shape
            behind += [metres] * int(is_own and strength > max(floor[k], _UNEXPECTED * found[-1].echo))
        # The near flank of a resonant load at the port lies before zero, and so appears at the end of the range.
        is_flank = bool(merged) and reach + merged[0] - metres < 2 * APART * resolution and strength < found[0].echo
        if ended or is_flank or strength < floor[k]:
            continue
        reading = _read(chain, k, trace)
        u_size, rho = size * min(np.hypot(reading.u_size, u_passed), 1), min(size, _TOTAL)
        u_size = np.hypot(u_size, min(size * np.expm1(unstated * max(metres, 0)), 1 - rho))
        kind = ((UNTOLD, HIGH, LOW), (UNTOLD, OPEN, SHORT))[bool(size > _TOTAL)][reading.sign]
        step = 2 * np.arctanh(rho)  # |ln| of the ratio of the impedances
        u_ohms = np.hypot(u_line, 2 * u_size / (1 - rho**2))
        ohms = line * np.exp(reading.sign * step) if reading.is_real and size <= _TOTAL and u_ohms < 0.5 else np.nan
        # A reactance turns its echo by about |ρ| in proportion to f, and the wave that passes it twice by twice that.
        own = 0 if reading.is_real or size > _TOTAL else rho * np.ptp(trace.guided) / trace.guided.mean()
        u_metres, held = np.hypot(reading.u_slope, held + own) * resolution / (2 * np.pi), held + 2 * own
        if size >= smallest:
            place, amount = (float(metres), float(u_metres)), (float(size), float(u_size))
            found.append(Fault(*place, *amount, kind, float(ohms), float(ohms * u_ohms), float(strength)))
            merged += [metres] * int(reading.is_bent)

        # A step changes the line's impedance, and a resistor or a reactance leaves it. What is not known is halved.
        lossless = _share_lossless(chain, k, reading)
        unknown = lossless * (1 - lossless) * 2 * step
        passed *= (1 - rho) ** 2 * np.exp(lossless * step)
        u_passed = np.hypot(u_passed, np.hypot(unknown, 2 * u_size * (rho if lossless == 1 else 1) / (1 - rho)))
        if reading.is_real and lossless:
            line, u_line = line * np.exp(reading.sign * lossless * step), np.hypot(u_ohms, unknown)
        elif lossless and not reading.sign:
            u_line = np.hypot(u_line, step)

    if found and unstated * found[-1].distance > _LOSSY:
        notes.append(
            f"the echoes fall with frequency as if the cable lost about {unstated * NEPER / 2:.2g} dB/m, so far faults "
            "read too small, and an open or a short may not be named as one. Give its --loss."
        )
    if merged:
        notes.append(
            f"the echo at {_places(merged)} bends over the band, which widens its uncertainty. It may be two faults "
            f"within {with_prefix(APART * resolution, 'm', 2)} of each other, which a wider band would part."
        )
    if behind:
        notes.append(
            f"an echo at {_places(behind)} is not listed, as it lies behind a total reflection. The cable may be "
            f"longer than the range of {reach:.4g} m: sweep more points to see."
        )
    elif found and (
        found[-1].distance > _CROWDED * reach or any(one.size > 0.5 and one.kind == UNTOLD for one in found[:-1])
    ):
        notes.append(
            f"the cable may be longer than the range of {reach:.4g} m. If it is, faults beyond that appear closer, and "
            "the table is wrong: sweep more points."
        )
    notes += _left_over(chain, trace, speed, smallest)
    if (usual := np.median(np.abs(trace.gamma))) > _TOO_MUCH:
        notes.append(f"|Γ| is about {usual:.3g}, more than any cable reflects. Check the file and the calibration.")
    elif found and found[-1].size > _TOO_MUCH + _SURE * found[-1].u_size:
        cause = "the loss, which may be too high, and " * bool(decay.any())
        notes.append(
            f"the fault at {_places([found[-1].distance])} reflects more than all. Check {cause}the calibration."
        )
    return found


def _left_over(chain: Chain, trace: GammaTrace, speed: float, smallest: float) -> list[str]:
    delays, left = chain.left
    if (len(chain.echoes) >= MOST or chain.is_full) and left.max() > _MASKED * smallest:
        remedy = "Raise --smallest" if len(chain.echoes) >= MOST else "Sweep more points"
        return [f"there are more echoes than can be told apart, and weaker ones may be missing. {remedy}."]
    if left.max() > max(smallest, _ROUGH * np.median(left), _ROUGH * np.sqrt(trace.smooth.mean())):
        return [
            f"an echo of {left.max():.2g} near {_places([speed * delays[left.argmax()]])} fits no single fault, and "
            "may hide smaller ones. The line may change along its length, or end in a resonant load like an antenna."
        ]
    return []


def _places(metres: list[float]) -> str:
    return ", ".join(f"{one:z.2f} m" for one in metres)
