"""What a user knows of the junction, from whichever source they have."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sixport_daq.calibration.known.given import GivenJunction
from sixport_daq.calibration.known.pair_files import ANALYSER, UNMEASURED, read_pairs
from sixport_daq.calibration.known.ports import Order, check_order, parse_order, reordered
from sixport_daq.calibration.known.typed_junction import ANY_FREQUENCY, TYPED, check_pairs, read_typed
from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import BANDS, CORRELATOR, DESIGNS, Named, Shop, named_design
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.model import Junction
from sixport_daq.core.results import FAR_ABOVE_ONE
from sixport_daq.core.units import format_frequency
from sixport_daq.files.networks import Held, Touchstone, as_path
from sixport_daq.files.storage import PathLike, check_version
from sixport_daq.files.touchstone import read_touchstone

JunctionSource = Touchstone | Sequence[Touchstone] | Junction
_BUILT = 0.05  # of Re and Im of each S-parameter of a build: home-made parts match and isolate to about 23 dB
_ANY_TURN = 1.4  # radians: at first order this gives the RMS error of a phase that is unknown
DESIGN_MARK, DESIGN_VERSION = "sixport-design", 1  # in a comment of an exported design
_MARKED = re.compile(rf"{DESIGN_MARK}\s+(\d{{1,6}})\b")
_TOUCHSTONE = re.compile(r"\.(?:[szy](\d+)p|ts)", re.IGNORECASE)


def _from_constants(junction: Junction) -> GivenJunction:
    name, pairs = "the Junction", np.asarray(junction.pairs, dtype=complex)
    if pairs.shape[-2:] != (4, 2) or pairs.size != 8:
        raise InputError(
            f"a Junction states no frequency, so its pairs must have the shape (4, 2), not {pairs.shape}. "
            "For a band, give an .s6p file."
        )
    check_pairs(name, pairs.reshape(4, 2))
    return GivenJunction(name, None, pairs=pairs.reshape(1, 4, 2), pair_uncertainty=TYPED, notes=(ANY_FREQUENCY,))


def _nominal(name: str, what: str, frequency: Array, s: Array) -> GivenJunction:
    note = (
        f"the junction is taken to be the nominal {what}, within {_BUILT:g}. The line to the DUT is not known, so the "
        "phase of Γ means little until a short has been read."
    )
    return GivenJunction(name, frequency, s, np.full((6, 6), _BUILT), notes=(note,), plane_uncertainty=_ANY_TURN)


def find_design(text: str) -> Named:
    """From a name like "ring" or "ring@915MHz"."""
    if (design := named_design(text)) is None:
        typed = text.partition("@")[0]
        raise InputError(f"there is no file, folder or built-in design {typed!r}. {suggest(typed, BANDS)}")
    return design


def _from_design(text: str) -> GivenJunction:
    if (design := find_design(text)).name == CORRELATOR:
        raise InputError(
            "no two correlators are built alike, so there is no nominal one. Give the .s6p file of yours, or calibrate "
            "from standards alone."
        )
    wire, low, high = DESIGNS[design.name]
    shop = Shop(low * design.scale, high * design.scale)
    what = f"{design.name} design, centred on {format_frequency(design.centre)}"
    return _nominal(f"the {design.name} design", what, np.round(shop.frequency, 3), wire(shop))


def _read_whole(path: PathLike) -> GivenJunction:
    """A design that was exported is no measurement of the board, and is trusted no more than by its name."""
    data = read_touchstone(path, ports=6)
    if marks := [mark for text in data.comments.get(0, ()) if (mark := _MARKED.search(text))]:
        check_version(path, int(marks[0][1]), DESIGN_VERSION)
        return _nominal(data.name, f"design in {data.name}", data.frequency, data.s)
    return GivenJunction(data.name, data.frequency, data.s, np.full((6, 6), ANALYSER))


def _ports_of(path: PathLike) -> int | None:
    """As the suffix tells; None if this is no Touchstone file."""
    suffix = _TOUCHSTONE.fullmatch(Path(path).suffix)
    return int(suffix[1] or 6) if suffix else None


def _expanded(path: Path) -> list[Path]:
    """The files of a folder, or those that match a wildcard, which Windows shells pass on as it is."""
    if os.path.isdir(path):  # noqa: PTH112 (unlike Path's, it raises no error for an impossible name)
        inside = sorted(path.glob("[!.]*"))
        files = [file for file in inside if _ports_of(file) == 2] or [file for file in inside if _ports_of(file) == 6]
        if not files:
            raise InputError(f"{path}: this folder has no .s2p or .s6p file. Check its name.")
        return files
    if not re.search(r"[*?[]", str(path)) or os.path.exists(path):  # noqa: PTH110
        return [path]
    if not (files := sorted(map(Path, glob.glob(str(path))))):  # noqa: PTH207 (Path's takes no absolute pattern)
        raise InputError(f"{path}: no file matches. Check the name and the folder.")
    return [file for file in files if _ports_of(file)] or files


def _from_touchstone(name: str, paths: Sequence[PathLike], order: Order, checked: bool) -> GivenJunction:
    if all(_ports_of(path) == 2 for path in paths):
        given = read_pairs(name, paths, order)
    elif len(paths) == 1:
        given = _read_whole(paths[0])
    else:
        odd = next(path for path in paths if _ports_of(path) != 2)
        raise InputError(
            f"{odd}: several files make one junction only if all are .s2p. Give this alone, or not at all."
        )
    assert given.frequency is not None and given.s is not None and given.s_uncertainty is not None
    if not (above_dc := given.frequency > 0).any():  # circuit simulators start at 0 Hz
        raise InputError(f"{given.name}: it has no frequency above zero. Export it again.")
    s = given.s[above_dc]
    if (largest := np.abs(s).max()) > FAR_ABOVE_ONE:
        warn(f"{given.name}: |S| reaches {largest:.3g}. Unless the junction has an amplifier, check the option line.")
    if checked:
        check_order(given.name, s, given.s_uncertainty < UNMEASURED, order)
    uncertainty = reordered(given.s_uncertainty, order)
    return replace(given, frequency=given.frequency[above_dc], s=reordered(s, order), s_uncertainty=uncertainty)


def _from_files(sources: list[str], ports: str | None, checked: bool) -> GivenJunction:
    paths = list(dict.fromkeys(path for source in sources for path in _expanded(Path(source))))
    if len(paths) > 1 or _ports_of(paths[0]):
        name = sources[0] + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")
        return _from_touchstone(name, paths, parse_order(ports), checked)
    refuse_ports(ports)
    return read_typed(paths[0])


def refuse_ports(ports: str | None) -> None:
    if ports:
        raise InputError("an order of ports applies to .s6p and .s2p files only. Leave it out.")


def name_of(source: object) -> str:
    """Of a file or a design; empty for any other source."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else ""


def is_design(text: str) -> bool:
    """A bare word that names nothing on disk."""
    bare = re.fullmatch(r"[\w -]+(?:@[^/\\]*)?", text) and not _ports_of(text) and not text.endswith(".toml")
    return bool(bare) and not os.path.exists(text)  # noqa: PTH110


def read_junction(source: JunctionSource, ports: str | None = None, checked: bool = True) -> GivenJunction:
    """From an .s6p file, .s2p files (or their folder, or a wildcard), a design's name, TOML or a `Junction`.

    `ports` says what is on each port of the Touchstone files in turn, like "source,dut,D3,D4,D5,D6". Unless it is
    `checked`, an order that cannot work passes too.
    """
    if isinstance(source, Junction):
        refuse_ports(ports)
        return _from_constants(source)
    listed = [*map(as_path, source if isinstance(source, Sequence) and not isinstance(source, str) else [source])]
    if listed and all(isinstance(item, Held) for item in listed):
        return _from_touchstone("the Networks", listed, parse_order(ports), checked)
    if not listed or not all(map(name_of, listed)):
        raise InputError("a junction is a file's name, a list of them, a design's name or a Junction. Give one.")
    if any(isinstance(item, Held) for item in listed):
        raise InputError("a junction's pairs are all files or all Networks. Read the files with skrf.Network.")
    sources = [os.fspath(item) for item in listed]
    if len(sources) == 1 and is_design(sources[0]):
        refuse_ports(ports)
        return _from_design(sources[0])
    return _from_files(sources, ports, checked)
