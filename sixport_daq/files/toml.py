"""TOML files checked against pydantic models, with errors that name the line and the key."""

import re
import tomllib
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.units import parse
from sixport_daq.files.storage import MEGABYTE, PathLike, check_version, read_text

_VERSION = 1


class _UnknownKey(ValueError):
    def __init__(self, key: str, advice: str) -> None:
        super().__init__(f"unknown key. {advice}")
        self.key = key


class Section(BaseModel):
    """A table whose keys are all known."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise _UnknownKey(key, suggest(key, cls.model_fields))
        return table


S = TypeVar("S", bound=Section)


def _quoted(value: Any) -> str:
    """Without quotes, a serial number such as 1_07 or 0x1F would become another."""
    if not isinstance(value, str):
        raise ValueError('this is text. Put it in quotes, like "0421".')
    return value


Text = Annotated[str, Field(max_length=200), BeforeValidator(_quoted)]


def in_unit(target: str) -> BeforeValidator:
    """A field kept in `target`. A user's file must state the unit; Python code and our own files need not."""
    return BeforeValidator(lambda value, info: parse(value, target, bare=not info.context))


def in_decibels() -> BeforeValidator:
    """As `in_unit`, for a ratio in dB, which takes no prefix."""

    def number(value: Any, info: Any) -> Any:
        if not (isinstance(value, str) or info.context) or value == 0:
            return value
        if typed := re.fullmatch(r"(\d+(?:[.,]\d+)?)\s*dB", str(value).strip(), re.IGNORECASE):
            return float(typed[1].replace(",", "."))
        raise ValueError(f'cannot use {value!r}. Write it like "0.3 dB", with no sign.')

    return BeforeValidator(number)


def read_toml(path: PathLike, model: type[S], text: str | None = None) -> S:
    """With `text`, the path only names it in errors."""
    text = read_text(path, MEGABYTE) if text is None else text
    text = re.sub(r"\xa0(?=\s*=)|(?<==)\xa0", " ", text)  # as pasted from a web page
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as problem:
        raise InputError(
            f'{path}: not valid TOML: {problem}. Put values with units in straight quotes ("2.4 GHz"), '
            "Windows paths in single quotes, and use a decimal point in bare numbers."
        ) from problem
    check_version(path, table.pop("version", _VERSION), _VERSION)
    try:
        return model.model_validate(table, context={"typed by a user": True})
    except ValidationError as problems:
        raise InputError("\n".join(_explain(path, text, error) for error in problems.errors()[:5])) from None


def _explain(path: PathLike, text: str, error: Any) -> str:
    keys = [key for key in error["loc"] if not str(key).startswith("<")]  # <...> tags pick a model, and are no keys
    cause = error.get("ctx", {}).get("error")
    message = str(cause) if cause else error["msg"].replace("Input should", "it should") + "."
    if isinstance(cause, _UnknownKey):
        keys.append(cause.key)
    elif error["type"] == "missing":
        message = "this key is missing. Add it."
    elif error["type"] == "literal_error":
        message = f"{error['input']!r} is not known. "
        message += suggest(str(error["input"]), re.findall(r"[\w-]+", error["ctx"]["expected"].replace(" or ", " ")))
    line = _line_of(text, keys)
    name = ".".join(str(key + 1) if isinstance(key, int) else key for key in keys)
    return ": ".join(filter(None, [f"{path}, line {line}" if line else str(path), name, message]))


def _line_of(text: str, keys: Sequence[str | int]) -> int | None:
    """The line of the deepest of `keys` that the text holds."""
    lines = text.split("\n")
    deepest, pattern = None, ""
    for key in keys:
        if isinstance(key, str):
            pattern = rf"""^\s*(\[[^#]*?)?(?<![\w-])["']?{re.escape(key)}["']?\s*[.=\]]"""
        hits = [number for number, line in enumerate(lines, 1) if number >= (deepest or 1) and re.match(pattern, line)]
        wanted = key if isinstance(key, int) else 0
        if len(hits) <= wanted:
            break
        deepest = hits[wanted]
    return deepest
