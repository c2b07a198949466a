"""A user's own driver in a trace. Its wire is out of sight, so each call and its result stand for the traffic.

A replay runs none of its methods. Nor does it import a class that a bench file names: a stand-in takes its place.
"""

import inspect
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from sixport_daq.core.errors import InputError, InstrumentError, SixportError
from sixport_daq.drivers.interfaces import Burst, Detectors, Generator, Sensor, Sweeper, Switch
from sixport_daq.drivers.tap import Tap, session
from sixport_daq.files.trace import printable

_KINDS = (Generator, Detectors, Switch, Sensor)
_instruments: WeakValueDictionary[int, Any] = WeakValueDictionary()  # a trace may begin after they were handed over
_tapped: set[int] = set()
_undoing = ExitStack()


def _methods(kind: type) -> list[str]:
    return [name for name, _ in inspect.getmembers(kind, inspect.isfunction) if not name.startswith("_")]


def _attributes(kind: type) -> list[str]:
    return [name for cls in kind.__mro__ for name in inspect.get_annotations(cls)]


def _overridden(instrument: object, kind: type) -> list[str]:
    own = type(instrument)
    return [name for name in _methods(kind) if getattr(own, name) is not getattr(kind, name)]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, Iterable) else type(value).__name__


def _text(value: object) -> str:
    return json.dumps(value, default=_plain)


def _heard(tap: Tap, action: Callable[[], object]) -> dict[str, Any]:
    text = tap.text(lambda: _text(action()))
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise InputError(f"cannot read {text[:60]!r} in the trace. Use it as it was written.") from None


class _Calls:
    def __init__(self, instrument: Any, kind: type) -> None:
        self._instrument, self._names, self._tap = instrument, _attributes(kind), Tap(kind.__name__.lower())
        self._told: dict[str, str] = {}

    def _changes(self, opened: bool) -> dict[str, object]:
        """A property may ask the instrument, so it is read only once that is open."""
        names = self._names if opened else [name for name in self._names if name in vars(self._instrument)]
        now = {name: _text(getattr(self._instrument, name)) for name in names}
        changed = {name: json.loads(text) for name, text in now.items() if self._told.get(name) != text}
        self._told |= now
        return {"attributes": changed} if changed else {}

    def _take_on(self, attributes: dict[str, object]) -> None:
        instrument = self._instrument
        for name in attributes.keys() & self._names:
            if isinstance(getattr(cls := type(instrument), name), property):
                _undoing.callback(object.__setattr__, instrument, "__class__", cls)
                object.__setattr__(instrument, "__class__", type(cls.__name__, (cls,), {name: None}))
            vars(instrument)[name] = attributes[name]

    def traced(self, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if session().within_action:  # it has called itself
                return method(*arguments, **keywords)
            result: Any = None
            bug: Exception | None = None

            def run() -> dict[str, object]:
                nonlocal result, bug
                try:
                    result = method(*arguments, **keywords)
                    result = list(result) if isinstance(result, Iterator) else result
                    return {"result": result} | self._changes(name == "open")
                except (InstrumentError, InputError):
                    raise
                except OSError as problem:
                    raise InstrumentError(f"a driver failed: {problem!r}") from problem
                except Exception as problem:
                    bug = problem
                    return {"raised": repr(problem)}

            self._tap.say(f"{name}({_text([*arguments, *keywords.values()])[1:-1]})", lambda: None)
            reply = _heard(self._tap, run)
            if "raised" in reply:
                raise bug or SixportError(f"in the traced run, `{name}` raised {printable(str(reply['raised']))}.")
            if session().replays:
                self._take_on(reply.get("attributes", {}))
                result = reply.get("result")
                return Burst(*map(np.array, result)) if name == "burst" and result else result
            return result

        return call


def _restore(instrument: object, before: dict[str, Any], names: Iterable[str]) -> None:
    _tapped.discard(id(instrument))
    for name in names:
        vars(instrument).pop(name, None)
    vars(instrument).update(before)


def _tap(instrument: Any) -> None:
    if not session().holds_calls or id(instrument) in _tapped:
        return
    kind = next(kind for kind in _KINDS if isinstance(instrument, kind))
    calls, names = _Calls(instrument, kind), list(dict.fromkeys(["open", *_overridden(instrument, kind)]))
    new = {name: calls.traced(name, method) for name in names if callable(method := getattr(instrument, name))}
    if isinstance(instrument, Sweeper):  # it would command the generator from within a call
        new["longest_run"] = lambda _: 0
    _undoing.callback(
        _restore, instrument, {name: vars(instrument)[name] for name in vars(instrument).keys() & new}, new
    )
    _tapped.add(id(instrument))
    vars(instrument).update(new)


def follow(instruments: Iterable[object]) -> None:
    """Those that are a user's own will be in any trace."""
    for instrument in instruments:
        if not type(instrument).__module__.startswith("sixport_daq."):
            _instruments[id(instrument)] = instrument
            _tap(instrument)


@contextmanager
def following() -> Iterator[None]:
    """For as long as a trace is written or replayed. Afterwards the instruments are as they were."""
    with _undoing:
        for instrument in list(_instruments.values()):
            _tap(instrument)
        yield


def made_or_stand_in(kind: type, make: Callable[[], Any]) -> Any:
    """`make` runs the code that a bench file names, which a replay must not."""
    if not session().holds_calls:
        return make()
    made: Any = None

    def describe() -> dict[str, object]:
        nonlocal made
        cls = type(made := make())
        fixed = [name for name in _attributes(kind) if not isinstance(getattr(cls, name), property)]
        attributes = {name: getattr(made, name) for name in fixed}
        return {"class": cls.__name__, "methods": _overridden(made, kind), "attributes": attributes}

    told = _heard(Tap(kind.__name__.lower()), describe)
    if made is None:
        try:
            members = {name: lambda *_: None for name in _methods(kind) if name in told["methods"]}
            members |= {name: told["attributes"][name] for name in _attributes(kind) if name in told["attributes"]}
            made = type(told["class"], (kind,), members | {"__module__": "trace"})()
        except (KeyError, TypeError, ValueError):
            raise InputError("cannot read a driver's description in the trace. Use it as it was written.") from None
    follow([made])
    return made
