"""A recording whose file stays as it was if the run is refused before its first reading."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import Row
from sixport_daq.files.recording import Recording
from sixport_daq.files.storage import PathLike, check_writable


class DeferredRecording(Recording):
    """Some refusals come late, such as that nobody answers the first question. Until then it is only in memory."""

    def __init__(self, path: PathLike | None, resume: bool, unit: str, metadata: dict[str, Any]) -> None:
        super().__init__(None, resume and path is None, unit, metadata)
        self._waiting, self._resumed = path, False
        if path is not None:
            check_writable(path)
            if resume and Path(path).exists():
                self._take_up(path)
                self._resumed = True

    def _begin(self) -> None:
        path, self._waiting = self._waiting, None
        if path is not None and self._resumed:
            self._path = path
            self._rewrite()
        elif path is not None:
            super().__init__(path, False, self._unit, self._metadata)

    def add(self, point: Sequence[Row]) -> None:
        if point:
            self._begin()
            super().add(point)

    def finish(self) -> None:
        self._begin()
        super().finish()

    def __exit__(self, *details: object) -> None:
        try:
            if not isinstance(details[1], InputError):  # or resuming would continue the run before this one
                self._begin()
        finally:
            self.close()
