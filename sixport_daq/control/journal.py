"""What the views made the controller do, as a trace holds it, so that a replay does the same with no view."""

import json
from base64 import b64decode, b64encode
from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import kit_from_json, kit_to_json
from sixport_daq.control.state import Run, SweepSettings
from sixport_daq.core.errors import InputError
from sixport_daq.drivers.tap import PANEL, Tap, session
from sixport_daq.loop.batch import Answer, Wanted
from sixport_daq.loop.series import Intervals
from sixport_daq.results.limits import LimitsFile, Mask

T = TypeVar("T")


def _saved(calibration: Calibration) -> list[str]:
    with TemporaryDirectory() as folder:
        calibration.save(path := Path(folder) / "traced.cal")
        return [b64encode(path.read_bytes()).decode()]


def _loaded(text: str) -> Calibration:
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "traced.cal").write_bytes(b64decode(text))
        return Calibration.load(path)


# For each type: its parts, and how it is made of them.
_FORMS: dict[type, tuple[Callable[[Any], Any], Callable[..., Any]]] = {
    SweepSettings: (astuple, SweepSettings),
    Intervals: (astuple, Intervals),
    Answer: (tuple, Answer),
    Wanted: (tuple, Wanted),
    Run: (lambda run: [run.settings, run.repeat], Run),
    np.ndarray: (np.ndarray.tolist, lambda *values: np.array(values)),
    Calibration: (_saved, _loaded),
    Kit: (lambda kit: [json.dumps(kit_to_json(kit))], lambda text: kit_from_json(json.loads(text))),
    Mask: (
        lambda mask: [mask.file.model_dump_json(exclude_unset=True), mask.path, mask.in_words],
        lambda text, *rest: Mask(LimitsFile.model_validate_json(text), *rest),
    ),
}


def _encoded(value: object) -> object:
    if type(value) in _FORMS:
        return {type(value).__name__: [_encoded(part) for part in _FORMS[type(value)][0](value)]}
    return [_encoded(part) for part in value] if isinstance(value, list | tuple) else value


def _decoded(table: dict[str, Any]) -> object:
    [(name, parts)] = table.items()
    return {kind.__name__: make for kind, (_, make) in _FORMS.items()}[name](*parts)


def from_views(get: Callable[[], T]) -> T:
    """What `get` gives goes into a trace. A replay takes it from there instead, with lists for tuples."""
    if not session().holds_calls:
        return get()
    given: list[T] = []

    def text() -> str:
        given.append(get())
        return json.dumps(_encoded(given[0]), default=lambda number: number.item())

    told = Tap(PANEL).text(text)
    try:
        return given[0] if given else json.loads(told, object_hook=_decoded)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"cannot read {told[:60]!r} in the trace. Use it as it was written.") from None


def decided(condition: Callable[[], bool]) -> Callable[[], bool]:
    """For one that another thread makes true. In a replay it holds at the same place as in the traced run."""
    return lambda: session().decide(condition)
