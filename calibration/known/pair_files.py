"""A six-port's S-matrix from .s2p files, each measured with the other four ports terminated.

A file's name tells which two ports it holds: P1P3, 1-3, S31, port1_to_port3, dut-D5.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.known.given import GivenJunction
from sixport_daq.calibration.known.ports import ROLE_WORDS, ROLES, USUAL, Order, spelled
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import SAME_FREQUENCY
from sixport_daq.core.units import format_span
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import SParameters, read_touchstone

_DETECTOR_MARKS = ("d", "det", "detector")
_MARKS = ("p", "port", "ports", "puerto", "puertos", "j", "s", *_DETECTOR_MARKS)
_JOINERS = ("to", "and", "vs", "x", "a", "y")

ANALYSER = 0.005  # of Re and Im of each S-parameter, from an ordinary analyser and its cables
UNMEASURED = 0.35  # the same for an entry taken as 0: a ring's are 0.5, at any angle
_MOST_FILES = 100  # each of the 15 pairs both ways, three times over
_NOTHING = 1e-6  # what a one-path analyser writes for S12 and S22 is below this
# From file to file, a reflection changes by the echo of one termination; an entry holds the echoes of four, and √4 = 2.
_ECHOES = 2.0
_POOR = 0.05  # scatter of the reflections that sound terminations do not cause
_CLEARLY = 3.0  # times better that a file's reflections must agree with the others', for it to be turned round


class Pair(NamedTuple):
    first: int  # the junction's port, counted from 0, that was on the analyser's port 1
    second: int
    by_role: bool = False  # named like "dut-D5", so that no order of the ports applies
    as_parameter: bool = False  # named like "S31"


class _Mention(NamedTuple):
    port: int
    marked: bool  # by a word that says it is a port, as dates and serial numbers are not
    by_role: bool


def _words(path: Path) -> list[str]:
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", path.stem).lower()
    marks = "|".join(_MARKS)
    parted = re.sub(rf"(?<=\d)to(?=(?:{marks})\d)|(?<![a-z])({'|'.join(ROLE_WORDS)})(?=d\d)", r" \g<0> ", parted)
    return [word for word in re.findall(r"[^\W\d_]+|\d+", parted) if word not in _JOINERS]


def _likeliest(words: list[str]) -> set[Pair]:
    """The pairs that the words may name, of which only those with the most marked ports are kept."""
    named: list[tuple[int, Pair]] = []
    last = None
    for before, word in zip(["", *words], words, strict=False):
        mention = None
        if word in _MARKS:
            continue
        if word in ROLE_WORDS:
            mention = _Mention(ROLE_WORDS[word], marked=True, by_role=True)
        elif re.fullmatch("0?[1-6]", word):
            mention = _Mention(int(word) - 1, before in _MARKS, before in _DETECTOR_MARKS)
        elif re.fullmatch("[1-6]{2}", word):
            named.append((2 * (before in _MARKS), Pair(int(word[0]) - 1, int(word[1]) - 1, as_parameter=before == "s")))
        if last and mention:
            named.append((last.marked + mention.marked, Pair(last.port, mention.port, last.by_role or mention.by_role)))
        last = mention
    named = [(marks, pair) for marks, pair in named if pair.first != pair.second]
    return {pair for marks, pair in named if marks == max(named)[0]}


def _shared_start(names: list[list[str]]) -> list[str]:
    return [column[0] for column in takewhile(lambda column: len(set(column)) == 1, zip(*names, strict=False))]


def _own_words(names: list[list[str]]) -> list[list[str]]:
    """Without what all names start and end with, such as a date or the board's number."""
    start, end = _shared_start(names), len(_shared_start([words[::-1] for words in names]))
    first = len(start) - bool(start and start[-1] in _MARKS)
    return [words[first : len(words) - end] for words in names]


def pairs_named(paths: Sequence[Path]) -> list[Pair]:
    names = [_words(path) for path in paths]
    whole, own = ([_likeliest(words) for words in form] for form in (names, _own_words(names)))
    clear = all(len(pairs) == 1 for pairs in whole) and whole.count(whole[0]) < len(whole)
    options = own if all(own) and not clear else whole
    for path, pairs in zip(paths, options, strict=True):
        if len(pairs) != 1:
            ports = " or ".join(f"{pair.first + 1} and {pair.second + 1}" for pair in sorted(pairs))
            cause = f"may mean the ports {ports}" if pairs else "does not tell which two of the ports 1 to 6 it holds"
            raise InputError(
                f"{path}: its name {cause}. Name it like P1P3.s2p, starting with the port that was on the analyser's "
                "port 1; or leave it out."
            )
    named = [pairs.pop() for pairs in options]
    # S31 goes from 1 to 3. But a lone S13 was most likely measured in that way too.
    both_ways = {pair[:2] for pair in named} & {(pair.second, pair.first) for pair in named}
    return [
        Pair(pair.second, pair.first)
        if pair.as_parameter and (pair.first > pair.second or pair[:2] in both_ways)
        else pair
        for pair in named
    ]


@dataclass(frozen=True, eq=False)
class _File:
    name: str
    ports: tuple[int, int]
    s: Array  # (frequencies, 2, 2)
    one_path: bool  # S12 and S22 were not measured

    @property
    def reflections(self) -> list[tuple[int, Array]]:
        return [(self.ports[side], self.s[:, side, side]) for side in range(2 - self.one_path)]

    def turned(self) -> "_File":
        return replace(self, ports=(self.ports[1], self.ports[0]))


def _common_grid(files: list[SParameters], notes: list[str]) -> Array:
    """The finest of the grids, within the band that all cover."""
    late, early = max(files, key=lambda file: file.frequency[0]), min(files, key=lambda file: file.frequency[-1])
    low, high = late.frequency[0], early.frequency[-1]
    if low > high * (1 + SAME_FREQUENCY):
        spans = (f"{file.name} ({format_span(file.frequency[0], file.frequency[-1])})" for file in (early, late))
        raise InputError(f"{' and '.join(spans)} share no frequency. Check their units, or measure one again.")
    inner = (low * (1 + SAME_FREQUENCY), high * (1 - SAME_FREQUENCY))
    finest = max((f.frequency[(f.frequency > inner[0]) & (f.frequency < inner[1])] for f in files), key=len)
    grid = np.unique([low, *finest, max(low, high)])
    if not all(np.array_equal(file.frequency, grid) for file in files):
        notes.append(
            f"the pairs' frequencies differ, and are interpolated where all overlap: {format_span(low, high)}."
        )
    return grid


def _is_one_path(s: Array) -> bool:
    """Such an analyser fills the second column with zeros, or with a copy of the first."""
    empty = np.abs(s[:, :, 1]).max() < _NOTHING < np.abs(s[:, 1, 0]).max()
    return bool(empty or (np.array_equal(s[:, :, 0], s[:, ::-1, 1]) and s[:, 0, 0].any()))


def _mismatch(file: _File, others: list[_File]) -> float:
    """The mean RMS distance from each of its reflections to the nearest that the others have for that port."""
    distances = [
        [np.sqrt(abs2(own - s).mean()) for other in others for at, s in other.reflections if at == port]
        for port, own in file.reflections
    ]
    nearest = [min(each) for each in distances if each]
    return float(np.mean(nearest)) if nearest else np.nan


def _right_way_round(files: list[_File], notes: list[str]) -> list[_File]:
    files, turned = list(files), []
    for place, file in enumerate(files):
        others = files[:place] + files[place + 1 :]
        if _mismatch(file, others) > _CLEARLY * max(_mismatch(file.turned(), others), ANALYSER):
            files[place] = file.turned()
            turned.append(file.name)
    if turned:
        notes.append(f"turned round, as the reflections then agree with the other files': {', '.join(turned)}.")
    return files


def _check_needed(name: str, files: list[_File], order: Order) -> None:
    have = {frozenset(file.ports) for file in files}
    missing = [
        f"{order[a] + 1}-{order[b] + 1} ({ROLES[a]} to {ROLES[b]})"
        for a in (0, 1)
        for b in range(a + 1, 6)
        if {order[a], order[b]} not in have
    ]
    if missing:
        raise InputError(
            f"{name}: no file holds the ports {', '.join(missing)}. Only pairs of two detectors may be left out. "
            f"Measure what is missing, or give the order of the ports if it is not {spelled(order)!r}."
        )


def _assembled(name: str, files: list[_File], notes: list[str]) -> tuple[Array, Array]:
    """The mean of each entry (frequencies, 6, 6), and its uncertainty (6, 6)."""
    entries: defaultdict[tuple[int, int], list[Array]] = defaultdict(list)
    for file in files:
        for row, column in np.ndindex(2, 2 - file.one_path):
            entries[file.ports[row], file.ports[column]].append(file.s[:, row, column])
    # The variance of each of Re and Im among the repeats, as a mean over frequency.
    variance = {at: np.var(values, axis=0, ddof=1).mean() / 2 for at, values in entries.items() if len(values) > 1}
    scatter = float(np.sqrt(np.mean(list(variance.values()))))
    s, uncertainty = np.zeros((len(files[0].s), 6, 6), dtype=complex), np.full((6, 6), UNMEASURED)
    for row, column in np.ndindex(6, 6):
        if values := entries.get((row, column)) or entries.get((column, row)):
            s[:, row, column] = np.mean(values, axis=0)
            own = np.sqrt(variance.get((row, column), 0.0))
            uncertainty[row, column] = min(max(ANALYSER, _ECHOES * scatter, own), np.nextafter(UNMEASURED, 0))
    text = f"what several files measured differs between them by {scatter:.2g}"
    if scatter > _POOR:
        worst = max(variance, key=variance.__getitem__)
        warn(
            f"{name}: {text}, most of all S{worst[0] + 1}{worst[1] + 1}. Check the files' names, and that the four "
            "idle ports had matched loads."
        )
    if _ECHOES * scatter > ANALYSER:
        notes.append(f"{text}, so the S-parameters are taken to be right within {_ECHOES * scatter:.2g}.")
    unknown = [f"S{a + 1}{b + 1}" for a, b in np.argwhere(np.triu(uncertainty == UNMEASURED))]
    if unknown:
        notes.append(f"not measured, and taken as 0 within {UNMEASURED:g}: {', '.join(unknown)}.")
    return s, uncertainty


def read_pairs(name: str, paths: Sequence[PathLike], order: Order) -> GivenJunction:
    """With the ports as the files' names number them. `order` only says which pairs are needed."""
    if len(paths) > _MOST_FILES:
        raise InputError(f"{name}: {len(paths)} files are more than the {_MOST_FILES} allowed. Give one junction's.")
    pairs, notes = pairs_named(named := [*map(Path, paths)]), list[str]()
    if order != USUAL and any(pair.by_role for pair in pairs):
        raise InputError(f"{name}: the files' names say what is on each port. Give no order of ports, or rename them.")
    data = [read_touchstone(path, ports=2) for path in paths]
    grid = _common_grid(data, notes)
    files = [
        _File(path.name, pair[:2], d.s if np.array_equal(d.frequency, grid) else d.resampler()(grid), _is_one_path(d.s))
        for path, pair, d in zip(named, pairs, data, strict=True)
    ]
    _check_needed(name, files, order)
    if count := sum(file.one_path for file in files):
        notes.append(f"{count} of the pairs were measured one way only, and are taken to be reciprocal.")
    s, uncertainty = _assembled(name, _right_way_round(files, notes), notes)
    return GivenJunction(name, grid, s, uncertainty, notes=tuple(notes))
