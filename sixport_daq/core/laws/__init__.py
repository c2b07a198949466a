"""The kinds of detector. Each module here is one kind: it has the kind's name, and holds its class as `LAW`."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from sixport_daq.core.errors import InputError, suggest


def law_kinds() -> list[str]:
    return sorted(module.name for module in iter_modules(__path__))


def known_kind(kind: str) -> str:
    if kind not in (kinds := law_kinds()):
        raise InputError(f"{kind!r} is not a kind of detector. {suggest(kind, kinds)}")
    return kind


def law_class(kind: str) -> Any:
    """A subclass of `core.law.Law`, which is not named here, so that drivers can check a kind without seeing laws."""
    return import_module(f"{__name__}.{known_kind(kind)}").LAW
