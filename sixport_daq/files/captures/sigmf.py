"""SigMF recordings (specification 1.2), read from a pair of files or their archive, and written block by block.

Integers are fractions of full scale. The `sigmf` library maps the whole file, and knows no gaps.
"""

import hashlib
import json
import re
import tarfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, flag_bits, flag_names
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import with_prefix
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.captures.arrays import matrix_samples
from sixport_daq.files.captures.columns import IQ
from sixport_daq.files.captures.samples import Part, Samples, byte_reader
from sixport_daq.files.log_format import Hints
from sixport_daq.files.storage import MEGABYTE, PathLike, atomic_write, decode, read_text

_TYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")
_TAR_MARK = slice(257, 262)
_MOST_META = 100 * MEGABYTE
_STAMP_JITTER = 1e-3  # seconds, by which a segment's date and time may be late without a gap

SUFFIXES = (".sigmf-meta", ".sigmf-data")
_EXTENSION = {"name": "sixport", "version": "1.0.0", "optional": True}  # the version of our own keys
_UNEVEN = 0.25  # of a sample's period: further from an even grid than a time column's rounding explains
_MOST_STRETCHES = 1000  # of one flag; beyond it close ones are joined, so that memory and the file stay small


class _Data(NamedTuple):
    path: PathLike
    offset: int  # bytes
    size: int


def is_sigmf(path: PathLike, start: bytes) -> bool:
    is_json = start.lstrip().startswith(b"{") and b'"core:' in start
    return is_json or Path(path).suffix.lower() in SUFFIXES or start[_TAR_MARK] == b"ustar"


def _archive(path: PathLike) -> tuple[str, _Data]:
    with tarfile.open(path, "r:") as archive:
        metas, datas = ([one for one in archive if one.isfile() and one.name.endswith(end)] for end in SUFFIXES)
        if len(metas) != 1 or len(datas) != 1 or not (meta := archive.extractfile(metas[0])):
            raise InputError(f"{path} holds {len(datas)} SigMF recordings. Unpack it, and give one {SUFFIXES[0]} file.")
        return decode(meta.read(_MOST_META), path), _Data(path, datas[0].offset_data, datas[0].size)


def _opened(path: PathLike) -> tuple[dict[str, Any], _Data]:
    meta_path, data_path = pair_of(path)
    if Path(path).suffix.lower() == SUFFIXES[1]:
        data_path = Path(path)
    elif tarfile.is_tarfile(path):
        text, data = _archive(path)
        return json.loads(text), data
    else:
        meta_path = Path(path)
    meta = json.loads(read_text(meta_path, _MOST_META))
    if other := meta["global"].get("core:dataset"):
        data_path = meta_path.with_name(Path(other).name)
    if not data_path.is_file():
        raise InputError(f"{meta_path}: its samples belong in {data_path.name}, which is missing. Put it beside it.")
    return meta, _Data(data_path, 0, data_path.stat().st_size)


def _check_sum(name: str, data: _Data, stated: str) -> None:
    digest, read, step = hashlib.sha512(), byte_reader(data.path), 4 * MEGABYTE
    for first in range(0, data.size, step):
        digest.update(read(data.offset + first, min(step, data.size - first)))
    if digest.hexdigest() != stated.lower():
        warn(f"{name}: the samples do not match their checksum. They were changed or cut after they were recorded.")


def _lost(segments: list[dict[str, Any]], firsts: Array, rate: float | None) -> Array:
    """The samples that are missing before each segment, all told."""
    lost = np.zeros(len(segments))
    for place, (before, after) in enumerate(pairwise(segments), 1):
        held = firsts[place] - firsts[place - 1]
        if "core:global_index" in after:
            lost[place] = after["core:global_index"] - before.get("core:global_index", firsts[place - 1]) - held
        elif rate and "core:datetime" in before and "core:datetime" in after:
            began, ended = (datetime.fromisoformat(one["core:datetime"]) for one in (before, after))
            late = (ended - began).total_seconds() - held / rate
            lost[place] = round(late * rate) * (late > _STAMP_JITTER)
    return np.cumsum(lost.clip(0))


def _flagger(annotations: list[dict[str, Any]], offset: int) -> Callable[[int, int], Array]:
    """Gives the flags that labels name, for a range of samples."""
    stretches = []
    for note in annotations:
        with suppress(InputError, KeyError):  # other people's labels
            first = int(note["core:sample_start"]) - offset
            stretches.append((first, first + int(note["core:sample_count"]), flag_bits([str(note["core:label"])])))
    table = np.array(stretches, dtype=int).reshape(-1, 3)

    def flags(first: int, end: int) -> Array:
        bits = np.zeros(end - first, dtype=int)
        for start, stop, bit in table[(table[:, 0] < end) & (table[:, 1] > first)].tolist():
            bits[max(start - first, 0) : stop - first] |= bit
        return bits

    return flags


def _positive(name: str, fields: dict[str, Any], key: str) -> float | None:
    if not fields.get(key):
        return None
    if not 0 < (number := float(fields[key])) < np.inf:
        raise InputError(f"{name}: its {key} is {fields[key]!r}. Correct it, or remove it.")
    return number


def _samples(name: str, meta: dict[str, Any], data: _Data, told: Hints) -> Samples:
    stated, segments = meta["global"], meta.get("captures") or [{}]
    kind = _TYPE.fullmatch(str(stated["core:datatype"]))
    if not kind or not (kind[3] or kind[2].endswith("8")):
        raise InputError(f"{name}: {stated['core:datatype']!r} is none of SigMF's sample types, like cf32_le or ci8.")
    bits, width = int(kind[2][1:]), int(stated.get("core:num_channels", 1)) * (1 + (kind[1] == "c"))
    dtype = np.dtype(f"{'>' if kind[3] == 'b' else '<'}{kind[2][0]}{bits // 8}")
    if not told.channels and width not in ((len(IQ),) if kind[1] == "c" else (len(IQ), len(DETECTORS))):
        raise InputError(
            f"{name} has {width} number{'s' * (width != 1)} in a sample, and a capture has I and Q, or four real "
            "channels. If it holds those among others, name them, like --channels I,Q,skip,skip."
        )
    rate, offset = _positive(name, stated, "core:sample_rate"), int(stated.get("core:offset", 0))
    if len(tuned := {_positive(name, one, "core:frequency") for one in segments} - {None}) > 1:
        raise InputError(f"{name}: the frequency changes, and a capture is at one. Split the recording.")
    firsts = np.array([0, *(int(one["core:sample_start"]) - offset for one in segments[1:])])
    headers = np.cumsum([int(one.get("core:header_bytes", 0)) for one in segments])
    frame, read = width * dtype.itemsize, byte_reader(data.path)
    length, rest = divmod(max(data.size - int(headers[-1]) - int(stated.get("core:trailing_bytes", 0)), 0), frame)
    if (np.diff(firsts) < 0).any() or (np.diff(headers, prepend=0) < 0).any() or width < 1:
        raise ValueError("its segments are out of order")
    if rest:
        warn(f"{name} is cut short, or not of the type {kind[0]}: {rest} bytes are left after {length:,} samples.")
    elif "core:sha512" in stated:
        _check_sum(name, data, stated["core:sha512"])
    full = 1.0 if dtype.kind == "f" else 2.0 ** (bits - 1)

    def segment_of(sample: Array | int) -> Array:
        return np.asarray(np.searchsorted(firsts, sample, side="right") - 1)

    def rows(first: int, end: int) -> Array:
        edges = [first, *firsts[(firsts > first) & (firsts < end)].tolist(), end]
        pieces = (
            read(data.offset + int(headers[segment_of(start)]) + start * frame, (stop - start) * frame)
            for start, stop in pairwise(edges)
        )
        numbers = np.frombuffer(b"".join(pieces), dtype).reshape(-1, width).astype(float)
        return np.asarray(numbers / full - (dtype.kind == "u"))

    rails = () if dtype.kind == "f" else (-1.0, 1 - 1 / full)
    plain = matrix_samples(name, (length, width), rows, told, rails)
    lost, flagged = _lost(segments, firsts, rate), _flagger(meta.get("annotations") or [], offset)
    if lost[-1] and not rate:
        raise InputError(f"{name} has gaps, and states no rate. Add core:sample_rate to its metadata.")

    def part(first: int, end: int) -> Part:
        values, time, flags, _ = plain.read(first, end)
        if lost[-1] and rate:
            time = ((index := np.arange(first, end)) + lost[segment_of(index)]) / rate
        return Part(values, time, flagged(first, end) | (0 if flags is None else flags))

    started = {"started": segments[0]["core:datetime"]} if "core:datetime" in segments[0] else {}
    timed, frequency = plain.timed or bool(lost[-1]), next(iter(tuned), None)
    return replace(plain, read=part, timed=timed, rate=rate, frequency=frequency, metadata=started)


def sigmf_samples(path: PathLike, told: Hints) -> Samples:
    """`path` names either file of a pair, or an archive."""
    try:
        return _samples(str(path), *_opened(path), told)
    except InputError:
        raise
    except (ArithmeticError, AttributeError, KeyError, RecursionError, TypeError, ValueError, tarfile.TarError) as why:
        cause = f"it lacks {why}" if isinstance(why, KeyError) else why
        raise InputError(f"{path}: its SigMF metadata is damaged ({cause}). Correct it, or record again.") from why


def pair_of(path: PathLike) -> list[Path]:
    """The metadata's file and the data's."""
    name = Path(path)
    stem = name.stem if name.suffix.lower() in SUFFIXES else name.name
    return [name.with_name(stem + suffix) for suffix in SUFFIXES]


class _Stretches:
    """Where one flag is set: rows of the first sample, the one after the last, and how many of them have the flag."""

    def __init__(self) -> None:
        self.rows, self._bridged = np.empty((0, 3), dtype=int), 0

    def add(self, samples: Array) -> None:
        rows = np.concatenate([self.rows, np.column_stack([samples, samples + 1, np.ones_like(samples)])])
        while True:
            first = np.flatnonzero(np.append(True, rows[1:, 0] - rows[:-1, 1] > self._bridged))
            ends, counts = np.maximum.reduceat(rows[:, 1], first), np.add.reduceat(rows[:, 2], first)
            self.rows = rows = np.column_stack([rows[first, 0], ends, counts])
            if len(rows) <= _MOST_STRETCHES:
                return
            self._bridged = 2 * self._bridged + 1


class SigmfWriter(ExitStack):
    """`path` names either file of the pair. Both appear when the `with` block ends without an error.

    Of `metadata`, it keeps "started" (the first sample's date and time), "description" and "calibration".
    """

    def __init__(
        self, path: PathLike, rate: float, frequency: float | None = None, metadata: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.meta_path, self.data_path = pair_of(path)
        self._rate, self._frequency, self._metadata = float(rate), frequency, metadata or {}
        self._count, self._hash, self._timing_error = 0, hashlib.sha512(), 0.0
        self._segments: list[tuple[int, float]] = []  # the first sample of each, and its time
        self._stretches: dict[int, _Stretches] = {}
        with ExitStack() as files:  # the metadata is renamed last, as it announces the data
            self._meta, self._data = (files.enter_context(atomic_write(one)) for one in pair_of(path))
            self.push(files.pop_all())
        self.push(self._finish)

    def add(self, iq: Array, flags: Array, time: Array) -> None:
        """The next samples, with their bits of `Flag` and their times in seconds."""
        if not len(iq):
            return
        with np.errstate(over="ignore"):
            data = iq.astype("<c8").tobytes()
        self._data.write(data)
        self._hash.update(data)
        self._follow_time(flags, time)
        present = int(np.bitwise_or.reduce(flags))
        for bit in (flag.value for flag in Flag if flag & present and flag != Flag.GAP):
            self._stretches.setdefault(bit, _Stretches()).add(self._count + np.flatnonzero(flags & bit))
        self._count += len(iq)

    def _follow_time(self, flags: Array, time: Array) -> None:
        starts = flags & Flag.GAP.value != 0
        starts[0] |= not self._segments
        new = [(self._count + int(place), float(time[place])) for place in np.flatnonzero(starts)]
        before = self._segments[-1:]
        first, began = np.array(before + new)[np.cumsum(starts) + len(before) - 1].T
        even = began + (self._count + np.arange(len(time)) - first) / self._rate
        self._timing_error = max(self._timing_error, float(np.abs(time - even).max()))
        self._segments += new

    def _finish(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            return
        description = str(self._metadata.get("description", "I + jQ from a six-port"))
        if self._timing_error * self._rate > _UNEVEN:
            off = with_prefix(self._timing_error, "s", 2)
            uneven = f"the samples are uneven in time, up to {off} from the stated rate."
            description += f"; {uneven}"
            warn(f"{self.meta_path}: {uneven} SigMF knows one rate only; a .csv keeps each sample's time.")
        fields = {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:sample_rate": self._rate,
            "core:recorder": SOFTWARE,
            "core:description": description,
            "core:sha512": self._hash.hexdigest(),
            "core:extensions": [_EXTENSION],
            "sixport:timing_error": float(f"{self._timing_error:.3g}"),
        }
        if used := self._metadata.get("calibration"):
            fields["sixport:calibration"] = used
        whole = {"global": fields, "captures": self._captures(), "annotations": self._annotations()}
        self._meta.write(json.dumps(whole, indent=2, ensure_ascii=True, allow_nan=False).encode() + b"\n")

    def _captures(self) -> list[dict[str, Any]]:
        began, segments = None, self._segments or [(0, 0.0)]
        with suppress(ValueError):
            began = datetime.fromisoformat(str(self._metadata.get("started")))
        captures = []
        for first, time in segments:
            elapsed = time - segments[0][1]
            fields: dict[str, Any] = {"core:sample_start": first, "core:global_index": round(elapsed * self._rate)}
            if self._frequency:
                fields["core:frequency"] = float(self._frequency)
            if began and began.tzinfo:  # a time with no zone cannot be put into UTC
                stamp = (began + timedelta(seconds=elapsed)).astimezone(UTC)
                fields["core:datetime"] = f"{stamp:%Y-%m-%dT%H:%M:%S.%fZ}"
            captures.append(fields)
        return captures

    def _annotations(self) -> list[dict[str, Any]]:
        rows = [(row, flag_names(bit)[0]) for bit, one in self._stretches.items() for row in one.rows.tolist()]
        return [
            {"core:sample_start": first, "core:sample_count": end - first, "core:label": name}
            | ({"core:comment": f"{count} of these samples have this flag"} if count < end - first else {})
            for (first, end, count), name in sorted(rows)
        ]
