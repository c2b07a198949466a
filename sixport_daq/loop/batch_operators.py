"""Who connects a batch's devices: a person at the console, or a script."""

import sys
from collections.abc import Callable
from contextlib import suppress

from sixport_daq.core.errors import InputError
from sixport_daq.drivers.manual import ask_on_console, at_terminal
from sixport_daq.loop.batch import Answer, Prompt
from sixport_daq.loop.routine import Connect
from sixport_daq.records.batch import Batch
from sixport_daq.records.batch_entries import Entry, Measurement
from sixport_daq.records.serials import checked_serial

OnResult = Callable[[Measurement], object]
Scanner = Callable[[], str | None]
_KEYS = {"redo": "/r", "skip": "/s", "stop": "/q"}  # a single letter may be a serial number


def _forget_typed_ahead() -> None:
    """A scanner's second line end, or a label scanned too early, must not answer the next question."""
    if not (sys.stdin and sys.stdin.isatty()):
        return
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error, OSError, ValueError):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)


def _ask_on_console(prompt: Prompt, simulated: bool) -> Answer:
    """The end of the input ends the batch. Only a simulated bench goes on with its list, as it needs no hands."""
    keys = {_KEYS[choice]: choice for choice in prompt.choices if choice != "go"}
    hints = [f"{key}: {prompt.choices[choice]}" for key, choice in keys.items()]
    hints = [f"Enter: {prompt.choices['go']}"] * bool(prompt.subject) + hints
    if is_doubt := not (prompt.subject or prompt.takes_serial):  # a stray Enter must not say yes
        keys, hints = {"y": "go", "yes": "go", "n": "skip", "no": "skip"}, ["y or n"]
    while True:
        _forget_typed_ahead()
        try:
            typed = ask_on_console(f"{prompt.text} ({', '.join(hints)})")
        except InputError:
            return Answer("go" if simulated and prompt.subject and not at_terminal() else "stop")
        if not at_terminal():
            print(file=sys.stderr)
        if typed.lower() in keys:
            return Answer(keys[typed.lower()])
        if not is_doubt and typed.lower() not in _KEYS.values() and (prompt.takes_serial or not typed):
            return Answer("go", typed)


class Attendant:
    """The batch's `Operator`. Without `connect` or a `scanner`, the console asks."""

    def __init__(
        self,
        simulated: bool,
        tell: Callable[[Entry], object] | None = None,
        connect: Connect | None = None,
        scanner: Scanner | None = None,
        on_result: OnResult | None = None,
    ) -> None:
        self._simulated, self._tell, self._on_result = simulated, tell, on_result
        self._connect, self._scanner, self._again = connect, scanner, ""

    def show(self, entry: Entry, batch: Batch) -> None:
        if self._tell:
            self._tell(entry)
        elif not (self._connect or self._scanner):
            print(entry, file=sys.stderr, flush=True)
        if isinstance(entry, Measurement) and self._on_result and self._on_result(entry) == "redo":
            self._again = entry.serial

    def ask(self, prompt: Prompt) -> Answer:
        again = self._again if prompt.takes_serial else ""
        self._again = "" if again else self._again
        if not (self._connect or self._scanner):
            if again:
                prompt = Prompt(f"Connect {again!r} again.", {"go": "Retest", "stop": "Finish"}, again)
            answer = _ask_on_console(prompt, self._simulated)
            return Answer("redo") if again and answer.choice == "go" else answer
        if not (prompt.subject or prompt.takes_serial):  # a script means what it says
            return Answer("go")
        if not (self._connect or prompt.takes_serial):
            return _ask_on_console(prompt, self._simulated)
        name = again or (self._scanner() if self._scanner and prompt.takes_serial else prompt.subject)
        if not name:
            return Answer("stop")
        name = checked_serial(name) if prompt.takes_serial else name
        said = self._connect(name) if self._connect else None
        if said == "stop" or (said == "skip" and not prompt.takes_serial):
            return Answer("stop")
        if said == "skip":
            return Answer("skip") if name == prompt.subject else self.ask(prompt)
        return Answer("redo") if again else Answer("go", name)
