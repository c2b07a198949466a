"""Setting keys in a user's TOML text, whose comments, order and layout all stay."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress

from sixport_daq.core.errors import InputError

_VALUE = r""""[^"\n]*"|'[^'\n]*'|[^\s,}#]+"""


def _name(name: str) -> str:
    return rf"""["']?(?<![\w-]){re.escape(name)}["']?"""


def _edits(text: str, table: str, key: str, value: str) -> Iterator[str]:
    """All that might do it: a new value for such a key; or a new key, under a header, inline or dotted."""
    for old in re.finditer(rf"{_name(key)}\s*=\s*({_VALUE})", text):
        yield text[: old.start(1)] + value + text[old.end(1) :]
    keys = r"(?:\n[ \t]*[^\s\[#].*)*"  # up to a blank line, a comment or the next table
    for pattern, new in (
        (rf"^[ \t]*\[\s*{_name(table)}\s*\].*{keys}", f"\n{key} = {value}"),
        (rf"^[ \t]*\[\s*{_name(table)}\s*\].*", f"\n{key} = {value}"),
        (rf"^[ \t]*{_name(table)}\s*=\s*\{{", f" {key} = {value},"),
        (rf"^[ \t]*{_name(table)}\s*\..*", f"\n{table}.{key} = {value}"),
    ):
        for place in re.finditer(pattern, text, re.MULTILINE):
            yield text[: place.end()] + new + text[place.end() :]


def _parsed(text: str) -> dict[str, dict[str, object]]:
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text.replace("\xa0", " "))  # as pasted from a web page
    return {}


def with_keys(text: str, tables: Mapping[str, Mapping[str, str | bool]]) -> str:
    """An edit is taken only if the text then reads as before, but for that key. The tables must be there."""
    for table, keys in tables.items():
        for key, value in keys.items():
            wanted, typed = _parsed(text), json.dumps(value)
            wanted.setdefault(table, {})[key] = value
            if not (text := next((new for new in _edits(text, table, key, typed) if _parsed(new) == wanted), "")):
                raise InputError(f"cannot put {key} = {typed} into the bench file's [{table}]. Add it by hand.")
    return text
