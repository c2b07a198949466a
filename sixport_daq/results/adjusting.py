"""Moving the reference plane of one port or two: along a line, behind a fixture, or to another impedance."""

from dataclasses import replace

import numpy as np

from sixport_daq.core.arrays import Array, abs2, as_matrix, as_xy
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.media import CUTOFF, check_nominal, guide_frequency, nominal_ohms, parse_cutoff
from sixport_daq.core.power import DB, Power
from sixport_daq.core.references import referred
from sixport_daq.core.results import IN_LINES_IMPEDANCE, P, Points, far_above_one, has_value, in_lines_own, warn_of_gain
from sixport_daq.core.units import LIGHT_SPEED, Quantity, format_frequency, parse, with_prefix
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import SParameters, read_touchstone

_Term = Array | float
_RECIPROCAL = 0.02  # relative; a fixture's S12 and S21 may differ by this through its own measurement
_NOTHING = 1e-8  # of an S-parameter, or a product of two
_FLOOR = 2e-4  # above the -80 dB or less that stands for a value that was not measured


def _unmeasured(s: Array) -> bool:
    """Programs fill in zeros, a floor such as -100 dB, or "0 0" where that means 0 dB."""
    return bool(np.abs(s).max() < _NOTHING or (np.all(s == s.flat[0]) and (abs(s.flat[0]) < _FLOOR or s.flat[0] == 1)))


def _read_fixture(path: PathLike, z0: float, guided: bool) -> SParameters:
    """An analyser that measures one way only leaves a column of S unfilled, in the file's own reference impedance."""
    fixture = read_touchstone(path, ports=2, z0=None)
    s = fixture.s.copy()
    for driven, idle in ((0, 1), (1, 0)):
        through, back = s[:, idle, driven], f"S{driven + 1}{idle + 1}"
        if np.abs(through).max() < _FLOOR:
            continue
        if _unmeasured(s[:, :, idle]):
            warn(
                f"{path} has no {back} or S{idle + 1}{idle + 1}, as from an analyser that measures one way. The "
                "fixture is taken to be reciprocal and symmetric (S12 = S21, S22 = S11). If its ends differ, measure "
                "it both ways."
            )
            s[:, :, idle] = s[:, ::-1, driven]
        elif np.abs(s[:, driven, idle]).max() < _NOTHING:
            warn(f"{path} has no {back}. The fixture is taken to be reciprocal (S12 = S21).")
            s[:, driven, idle] = through
    if guided:
        check_nominal(fixture.z0, z0, str(path))
    return replace(fixture, s=s if guided else referred(s, fixture.z0, z0), z0=z0)


def _chosen_ports(ports: int, port: int | None) -> tuple[Array, str]:
    """Which of them are meant, and that in words."""
    if port not in (None, *range(1, ports + 1)):
        raise InputError(
            f"the port is {'1 or 2, or None for both' if ports == 2 else '1, the only one'}, not {port!r}."
        )
    words = "port" if ports == 1 else f"port {port}" if port else "both ports"
    return np.array([port in (None, one + 1) for one in range(ports)]), words


def in_guide(points: P, cutoff: Quantity | None) -> P:
    """They remember this cut-off in place of their own, if one is given."""
    if cutoff is None:
        return points
    guide_frequency(points.frequency, hertz := parse_cutoff(cutoff))
    others = {key: value for key, value in points.metadata.items() if key != CUTOFF}
    return replace(points, metadata=others | ({CUTOFF: hertz} if hertz else {}))


def extension(way: Quantity, cutoff: float, bare: bool = True) -> float:
    """In seconds. In a guide it may be a length, as air fills that; a cable's would need its velocity factor."""
    try:
        return parse(way, "s", bare=bare)
    except InputError as no_delay:
        try:
            metres = parse(way, "m", bare=False)
        except InputError:
            raise no_delay from None
    if not cutoff:
        raise InputError(
            f"the extension {way!r} is a length, which takes a waveguide's cut-off, like --cutoff WR-90. "
            "For a cable give the delay, like '120 ps'."
        )
    return metres / LIGHT_SPEED


def extended(points: P, way: Quantity, port: int | None) -> P:
    (chosen, where), cutoff = _chosen_ports(points.ports, port), points.cutoff
    seconds = extension(way, cutoff)
    lead = np.exp(2j * np.pi * guide_frequency(points.frequency, cutoff)[:, None] * seconds * chosen)
    by = f"{seconds * LIGHT_SPEED:.6g} m of guide" if cutoff else with_prefix(seconds, "s", 6)
    return _mapped(points, lead, 0, 0, 1 / lead, f"{where} extended by {by}")


def deembedded(points: P, path: PathLike, port: int | None) -> P:
    chosen, where = _chosen_ports(points.ports, port)
    resample = _read_fixture(path, points.z0, bool(points.cutoff)).resampler()
    s = resample(points.frequency)
    if (blocked := np.abs(s[:, 0, 1] * s[:, 1, 0]) < _NOTHING).any():
        raise InputError(
            f"{path}: nothing passes through it both ways at {format_frequency(points.frequency[blocked][0])}, "
            "so it cannot be removed. Check S21 and S12."
        )
    if points.reciprocal and (np.abs(s[:, 0, 1] / s[:, 1, 0] - 1) > _RECIPROCAL).any():
        warn(f"{path} is not reciprocal, and these results take S12 = S21 with it in place. Check both.")
    # (points, ports) each, with a perfect thru on a port that stays
    (s11, s12), (s21, s22) = np.where(chosen, s[..., None], 1 - np.eye(2)[..., None]).transpose(1, 2, 0, 3)
    # Behind the fixture, b' = (b - S11 a) / S12 and a' = S21 a + S22 b'.
    what = f"de-embedded {path}" + f" from {where}" * (points.ports > 1)
    bare = _mapped(points, 1 / s12, -s11 / s12, s22 / s12, s21 - s11 * s22 / s12, what)
    if points.budget and not far_above_one(points).any():  # a dry run has no budget, and nothing was measured
        warn_of_gain(bare, f"a fixture that is reversed, removed twice, or not the one in {path}")
    return replace(bare, flag_bits=bare.flag_bits | Flag.COARSE_GRID * resample.doubtful(points.frequency))


def renormalized(points: P, z0: Quantity) -> P:
    if (ohms := parse(z0, "ohm")) <= 0:
        raise InputError(f"the reference impedance must be above zero, not {z0!r}.")
    if ohms == points.z0:
        return points
    if points.cutoff:
        warn(f"{nominal_ohms(points.z0)} So Γ now refers to {ohms / points.z0:.4g} times the guide's impedance.")
    if in_lines_own(points):
        warn(f"{IN_LINES_IMPEDANCE} It is taken as {points.z0:g} Ω here. Give the lines an `offset_z0` in the kit.")
    step = (points.z0 - ohms) / (points.z0 + ohms)
    return replace(_mapped(points, 1, step, step, 1, f"referred to {ohms:g} ohm", 1 / (1 - step**2)), z0=ohms)


def in_reference(points: P, z0: float, cutoff: float, name: str = "the reference") -> P:
    """To be shown beside results that have this `z0` and `cutoff`."""
    if not (cutoff or points.cutoff):
        return renormalized(points, z0)
    check_nominal(points.z0, z0, name)
    return replace(points, z0=z0)


def _inverse(m: Array) -> Array:
    """Of 1x1 or 2x2 matrices. Unlike NumPy's, it takes singular ones, for which it is not finite."""
    if m.shape[-1] == 1:
        return 1 / m
    (m11, m12), (m21, m22) = m.transpose(1, 2, 0)
    return np.asarray(np.array([[m22, -m12], [-m21, m11]]) / (m11 * m22 - m12 * m21)).transpose(2, 0, 1)


def _moved_power(points: Points, s: Array, slope: Array, c: Array, d: Array, scale: float) -> Power | None:
    """At the new plane of port 1, where the incident wave is g = c S11 + d times the old, with c and d (points,).

    The absorbed power changes by |g|² (1 - |S11'|²) / (1 - |S11|²), which is 1 where nothing is lost on the way. The
    uncertainty of each factor is added in full, as its correlation with the power's own is not kept.
    """
    if not (power := points.power):
        return None
    old, new, covariance = points.s_matrix[:, 0, 0], s[:, 0, 0], points.covariance
    g, before, after = c * old + d, 1 - abs2(old), 1 - abs2(new)
    of_incident, of_absorbed = np.zeros((2, *covariance.shape[:2]))  # the slopes of the factors' logarithms
    of_incident[:, :2] = 2 * as_xy((c / g).conj())
    of_absorbed[:, :2] = 2 * as_xy(old / before)
    of_absorbed += of_incident - 2 * np.einsum("pi,pij->pj", as_xy(new / after), slope[:, :2])
    more = [DB * np.sqrt(np.abs(np.einsum("pi,pij,pj->p", x, covariance, x))) for x in (of_incident, of_absorbed)]
    gain, u_absorbed = 10 * np.log10(scale * abs2(g)), power.u_absorbed + more[1]
    absorbed = np.where(
        (after > 0) & ~(u_absorbed >= DB), power.absorbed + gain + 10 * np.log10(after / before), np.nan
    )
    return Power(power.incident + gain, power.u_incident + more[0], absorbed, u_absorbed + 0 * absorbed, power.absolute)


def _mapped(points: P, a: _Term, b: _Term, c: _Term, d: _Term, what: str, scale: float = 1.0) -> P:
    """S' = (A S + B) R, with R = (C S + D)⁻¹ and diagonal A to D, whose entries (points, ports) are given.

    Then dS' = L dS R, with L = A - S' C. For S column by column, the slope is the Kronecker product Rᵀ ⊗ L.
    The new incident waves are C S + D times the old, and their powers `scale` times the square of that.
    """
    n, earlier = points.ports, points.metadata.get("operations", [])
    a, b, c, d = (np.broadcast_to(term, (len(points), n))[..., None] * np.eye(n) for term in (a, b, c, d))
    with np.errstate(all="ignore"):
        right = _inverse(c @ points.s_matrix + d)
        s = (a @ points.s_matrix + b) @ right
        product = np.einsum("plj,pik->pjilk", right, a - s @ c).reshape(-1, n * n, n * n)
        slope = as_matrix(product).transpose(0, 1, 3, 2, 4).reshape(-1, 2 * n * n, 2 * n * n)
        budget = {source: slope @ part @ slope.mT for source, part in points.budget.items()}
        power = _moved_power(points, s, slope, c[:, 0, 0], d[:, 0, 0], scale)
    at_pole = has_value(points) & ~np.isfinite(s).all(axis=(1, 2))
    return replace(
        points,
        s_matrix=np.where(at_pole[:, None, None], complex(np.nan, np.nan), s),
        budget=budget,
        power=power,
        flag_bits=points.flag_bits.astype(int) | Flag.NO_VALUE * at_pole,
        metadata=points.metadata | {"operations": [*(earlier if isinstance(earlier, list) else [earlier]), what]},
    )
