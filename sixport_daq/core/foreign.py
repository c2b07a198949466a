"""scikit-rf's objects in the place of files and frequencies. Whoever has one has imported it, so we need not."""

import sys
from typing import Any, Protocol, TypeGuard


class Frequency(Protocol):
    @property
    def f(self) -> Any: ...


class Network(Frequency, Protocol):
    @property
    def s(self) -> Any: ...


def _is(value: object, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("skrf"), name, ()))


def is_network(value: object) -> TypeGuard[Network]:
    return _is(value, "Network")


def is_frequency(value: object) -> TypeGuard[Frequency]:
    return _is(value, "Frequency")


def in_hertz(value: Any) -> Any:
    """The array of a Frequency; anything else as it is."""
    return value.f if is_frequency(value) else value
