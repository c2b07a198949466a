"""Which two ports of a junction each .s2p file holds, from its name: P1P3, 1-3, S31, port1_to_port3, dut-D5."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from sixport_daq.calibration.known.ports import ROLE_WORDS
from sixport_daq.core.errors import InputError

_DETECTOR_MARKS = ("d", "det", "detector")
_MARKS = ("p", "port", "ports", "puerto", "puertos", "j", "s", *_DETECTOR_MARKS)
_JOINERS = ("to", "and", "vs", "x", "a", "y")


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
    found: list[tuple[int, Pair]] = []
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
            found.append((2 * (before in _MARKS), Pair(int(word[0]) - 1, int(word[1]) - 1, as_parameter=before == "s")))
        if last and mention:
            found.append((last.marked + mention.marked, Pair(last.port, mention.port, last.by_role or mention.by_role)))
        last = mention
    found = [(marks, pair) for marks, pair in found if pair.first != pair.second]
    return {pair for marks, pair in found if marks == max(found)[0]}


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
    found = own if all(own) and not clear else whole
    for path, pairs in zip(paths, found, strict=True):
        if len(pairs) != 1:
            options = " or ".join(f"{pair.first + 1} and {pair.second + 1}" for pair in sorted(pairs))
            cause = f"may mean the ports {options}" if pairs else "does not tell which two of the ports 1 to 6 it holds"
            raise InputError(
                f"{path}: its name {cause}. Name it like P1P3.s2p, starting with the port that was on the analyser's "
                "port 1; or leave it out."
            )
    named = [pairs.pop() for pairs in found]
    # S31 goes from 1 to 3. But a lone S13 was most likely measured in that way too.
    both_ways = {pair[:2] for pair in named} & {(pair.second, pair.first) for pair in named}
    return [
        Pair(pair.second, pair.first)
        if pair.as_parameter and (pair.first > pair.second or pair[:2] in both_ways)
        else pair
        for pair in named
    ]
