"""Metadata as comment lines of the form `# key: JSON`, which survive a trip through a spreadsheet."""

import csv
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sixport_daq.core.errors import InputError

_KEY = "[a-z0-9_]+"
_ENTRY = re.compile(rf"[#!] ({_KEY}): (.*)")
_Z0 = re.compile(r"""["#\s]*z0\s*[:=][\s,;"]*(.*?)[\s,;"]*""", re.IGNORECASE)  # as typed, or cut into cells
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
# Entries that cannot have a line of their own share the one with this key.
_OTHER = "other_metadata"
_RESERVED = ("format", "version", "z0", "load", _OTHER)
_TAKEN_FOR_HFSS = "gamma"  # scikit-rf reads a comment that starts so as data
_MOST_LINES = 50  # so that the header stays near the top, where it is looked for


def _as_json(value: Any) -> Any:
    """What JSON has no type for, such as a date or a path, is kept as text."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value := value.tolist(), list):
        return value if isinstance(value, int | float) else str(value)
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _defused(string: re.Match[str]) -> str:
    """A JSON string in which nothing could start a spreadsheet's formula."""
    return re.sub(r'((?:^"|[,;])(?:\s|\\")*)([=+\-@])', lambda m: f"{m[1]}\\u{ord(m[2]):04x}", string[0])


def metadata_lines(own: Mapping[str, Any], metadata: Mapping[str, Any], mark: str = "#") -> str:
    """The format's `own` entries, then the user's, which may have any key."""
    try:
        other = _as_json(metadata)
    except RecursionError:
        raise InputError("the metadata contains itself, and so cannot be saved. Remove that entry.") from None
    plain = [key for key in other if re.fullmatch(_KEY, key) and key not in (*_RESERVED, *own)]
    plain = [key for key in plain if not key.startswith(_TAKEN_FOR_HFSS)][:_MOST_LINES]
    entries = {**own, **{key: other.pop(key) for key in plain}} | ({_OTHER: other} if other else {})
    return "".join(f"{mark} {key}: {_STRING.sub(_defused, json.dumps(value))}\n" for key, value in entries.items())


def _spellings(line: str) -> list[str]:
    """The line, and what it was before a spreadsheet cut it into cells at its commas and saved those."""
    spellings = [line]
    for separator in ",;\t":
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator), [])
            spellings.append(",".join(cells))
    return [text.strip().rstrip(",;\t") for text in spellings]


def metadata_entry(line: str) -> dict[str, Any]:
    """What a line of `metadata_lines` holds; nothing for an ordinary comment."""
    entries = [entry for text in _spellings(line) if (entry := _ENTRY.fullmatch(text))]
    for entry in entries:
        with suppress(ValueError, RecursionError):
            return {entry[1]: json.loads(entry[2])}
    # These change what the numbers mean, so a damaged one must not pass for a comment.
    if entries and entries[-1][1] == "format":
        return {"format": entries[-1][2].strip('"')}
    return {"z0": typed[1]} if (typed := _Z0.fullmatch(line[:200])) else {}


def users_metadata(entries: Mapping[str, Any]) -> dict[str, Any]:
    """The `metadata` that `metadata_lines` was given, from all the entries that were read."""
    other = entries.get(_OTHER)
    plain = {key: value for key, value in entries.items() if key not in _RESERVED}
    return plain | (other if isinstance(other, dict) else {})
