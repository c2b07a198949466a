"""The junctions to rate or to export, from however they are named, and the frequencies to rate them at."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sixport_daq.calibration.known.given import GivenJunction
from sixport_daq.calibration.known.junction_files import (
    DESIGN_MARK,
    DESIGN_VERSION,
    JunctionSource,
    find_design,
    is_design,
    name_of,
    read_junction,
    refuse_ports,
)
from sixport_daq.calibration.known.pair_files import UNMEASURED
from sixport_daq.calibration.known.ports import USUAL, other_orders, parse_order, reordered, spelled
from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import BANDS, CORRELATOR
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.model import Junction
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.storage import PathLike, write_text
from sixport_daq.files.touchstone import SParameters
from sixport_daq.sim import junctions
from sixport_daq.sim.junctions import Wired

USUAL_FREQUENCY = 2.4e9
_EVERYWHERE = np.array([1e3, 1e13])  # Hz; for constants that state no frequency
_TO_DUT, _TO_DETECTORS = 0.5, 0.75  # amplitudes in a typed junction: 6 dB to the DUT, and 1 dB lost in all


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    junction: str | Wired  # as the simulator takes it
    band: Array  # its lowest and highest frequency
    centre: float | None
    orders: tuple[tuple[str, Wired], ...] = ()  # other ways to connect it that are worth trying, as `ports`


def _typed_matrix(pairs: Array) -> Array:
    """A passive S (6, 6) with these constants: b2 = t a1, and each detector gets k (A a2 + B b2)."""
    s, taps = np.zeros((6, 6), dtype=complex), pairs[:, ::-1] * [_TO_DUT, 1]
    s[0, 1] = s[1, 0] = _TO_DUT
    s[2:, :2] = _TO_DETECTORS * taps / np.linalg.norm(taps, 2)
    return s


def _of_given(name: str, given: GivenJunction, ports: str | None) -> Candidate:
    grid = _EVERYWHERE if given.frequency is None else given.frequency
    centre = None if given.frequency is None else float(grid[np.abs(grid - grid[[0, -1]].mean()).argmin()])

    def wired(s: Array) -> Wired:
        return Wired(SParameters(grid, s, 50.0, name))

    if given.s is None or given.s_uncertainty is None:
        assert given.pairs is not None
        return Candidate(name, wired(np.array([_typed_matrix(given.pairs[0])] * len(grid))), grid[[0, -1]], centre)
    order = parse_order(ports)
    s, measured = (reordered(one, tuple(map(order.index, USUAL))) for one in (given.s, given.s_uncertainty))
    others = other_orders(s, measured < UNMEASURED, order)
    return Candidate(
        name, wired(given.s), grid[[0, -1]], centre, tuple((spelled(one), wired(reordered(s, one))) for one in others)
    )


def _has_ports(source: JunctionSource) -> bool:
    name = name_of(source)
    return not (isinstance(source, Junction) or is_design(name) or Path(name).suffix.lower() == ".toml")


def grouped(sources: Iterable[JunctionSource]) -> list[JunctionSource]:
    """All .s2p files, as a shell expands a wildcard to, make one junction."""
    single, pairs = [], []
    for source in sources:
        text = name_of(source)
        if text.lower().endswith(".s2p") and "*" not in text:
            pairs.append(text)
        else:
            single.append(source)
    return [*single, *([pairs] if pairs else [])]


def candidates(sources: list[JunctionSource], ports: str | None) -> list[Candidate]:
    """`ports` applies to those that are Touchstone files."""
    if not any(map(_has_ports, sources)):
        refuse_ports(ports)
    listed: list[Candidate] = []
    for source in sources:
        if is_design(name := name_of(source)):
            design = find_design(name)
            one = Candidate(name, name, np.round(design.scale * np.array(BANDS[design.name]), 3), design.centre)
        else:
            given = read_junction(source, own := ports if _has_ports(source) else None, checked=False)
            one = _of_given(name or getattr(source, "name", "") or given.name, given, own)
        taken = any(other.name == one.name for other in listed)
        listed.append(replace(one, name=f"{one.name} ({len(listed) + 1})") if taken else one)
    return listed


def grids(listed: list[Candidate], wanted: Array | None) -> list[Array]:
    """Unless some are `wanted`: the first centre that all cover, or the middle of what they share, or its own."""
    if wanted is not None:
        for one in listed:
            check_inside(one.band, wanted, one.name, "Choose frequencies that all cover, or a design like ring@915MHz.")
        return [wanted] * len(listed)
    low, high = max(one.band[0] for one in listed), min(one.band[1] for one in listed)
    centres = [one.centre for one in listed if one.centre] or [USUAL_FREQUENCY]
    shared = next((hertz for hertz in (*centres, (low + high) / 2) if low <= hertz <= high), None)
    return [np.array([shared or one.centre or centres[0]]) for one in listed]


def _write_s6p(path: PathLike, frequency: Array, s: Array, comments: list[str]) -> None:
    from skrf import Network

    network = Network(f=frequency, f_unit="Hz", s=s, name="junction")
    network.comments = "\n".join(f" {text}" for text in (*comments, f"Ports: {spelled(USUAL)}. By {SOFTWARE}"))
    digits = {"format_spec_A": "{:.9g}", "format_spec_B": "{:.9g}"}
    write_text(path, network.write_touchstone(return_string=True, skrf_comment=False, **digits))


def save_junction(junction: JunctionSource, path: PathLike, *, ports: str | None = None, seed: int = 0) -> None:
    """Write a nominal design, or pairs of ports put together, as an .s6p file in the usual order of the ports.

    The correlator has no nominal build, and `seed` picks one.
    """
    if Path(path).suffix.lower() != ".s6p":
        raise InputError(f"{path}: a junction is saved as .s6p. End the name in that.")
    name = name_of(junction)
    if name and Path(name).resolve() == Path(path).resolve():
        raise InputError(f"{path} is the junction's own file, and would be lost. Choose another name.")
    mark = f"{DESIGN_MARK} {DESIGN_VERSION}: calculated, and no measurement of a board"
    if is_design(name) and find_design(name).name == CORRELATOR and not ports:
        built = junctions.junction(name, seed)
        _write_s6p(path, built.frequency, built.s, [mark, f"A correlator, with the seed {seed}"])
        return
    given = read_junction(junction, ports)
    if given.s is None or given.frequency is None or given.s_uncertainty is None:
        raise InputError(f"{given.name}: constants do not tell a junction's S-parameters. Export a design instead.")
    if (given.s_uncertainty >= UNMEASURED).any():
        warn(
            f"{path} has zeros for what was not measured, and cannot say so. Calibrate with the .s2p files themselves."
        )
    comments = [mark, *[given.name.capitalize()] * is_design(name)] if given.plane_uncertainty else []
    _write_s6p(path, given.frequency, given.s, comments)
