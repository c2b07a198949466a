"""A batch whose operator is at a front panel."""

from collections.abc import Callable
from typing import Any

from sixport_daq.control.state import Publisher
from sixport_daq.loop.batch import Answer, Prompt
from sixport_daq.records.batch import Batch
from sixport_daq.records.batch_entries import Entry, Measurement

_ROWS = 200  # the newest; they go out with every change of the state


class PanelOperator:
    """The batch's `Operator`. `ask` waits for any view to answer."""

    def __init__(self, folder: str, publisher: Publisher, ask: Callable[[Prompt], Answer]) -> None:
        self._folder, self._publisher, self._ask = folder, publisher, ask
        self._last: dict[str, Any] | None = None

    def ask(self, prompt: Prompt) -> Answer:
        """The verdict before must not pass for that of what is connected now."""
        answer = self._ask(prompt)
        if answer.choice in ("go", "redo") and (facts := self._publisher.state.get("batch")):
            self._last = None
            self._publisher.publish(batch=facts | {"last": None})
        return answer

    def show(self, entry: Entry, batch: Batch) -> None:
        if isinstance(entry, Measurement):
            self._last = {"verdict": entry.verdict, "subject": entry.serial, "reasons": entry.reasons}
        elif not (entry.passed and self._last):  # a switch's check comes unasked, and must not hide a device's verdict
            verdict = "PASS" if entry.passed else "FAIL"
            self._last = {"verdict": verdict, "subject": "Check standard", "reasons": [entry.words.partition(": ")[2]]}
        self.publish(batch)

    def publish(self, batch: Batch, overlay: int = 0) -> None:
        """`overlay` tells one saved picture from the next."""
        rows = [
            (one.serial, one.verdict, one.first_verdict, len(one.measurements), "; ".join(one.measurements[-1].reasons))
            for one in batch.devices[: -_ROWS - 1 : -1]
        ]
        facts = {"folder": self._folder, "lines": str(batch).split("\n"), "rows": rows, "last": self._last}
        self._publisher.publish(batch=facts | {"devices": len(batch.devices), "overlay": overlay})
