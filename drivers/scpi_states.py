"""Undoing what an instrument's last user left on: offsets, references, units, sweeps and modulation."""

from collections.abc import Iterable
from contextlib import suppress

from sixport_daq.core.messages import Wire
from sixport_daq.drivers.scpi_link import NoReplyError, QueuedError, ReportedError, ScpiLink

_ABSENT = ("-11", "-241")  # SCPI's errors for an unknown header, and for an option that is not fitted
_SYNONYMS = {"OFF": "0", "ON": "1", "FIX": "CW", "FIXED": "CW", "INTERNAL": "INT"}


def send_if_known(link: ScpiLink, command: str) -> bool:
    """False if the model lacks the setting, which then cannot be on. Any other refusal is raised."""
    link.send(command)  # alone, as an instrument drops the rest of a line after an unknown header
    try:
        link.ask()
    except QueuedError as problem:
        if problem.entry.startswith(_ABSENT):
            return False
        refusal = link.error(
            f"it reports {problem.entry}", Wire(f" after {command!r}"), ". Preset it, or change `commands`."
        )
        raise ReportedError(str(refusal), problem.entry) from problem
    return True


def _meaning(value: str) -> str | float:
    word = value.strip('" ').upper()
    try:
        return float(_SYNONYMS.get(word, word).removesuffix("DB").removesuffix("HZ"))
    except ValueError:
        return _SYNONYMS.get(word, word)


class States:
    """Settings such as "POW:OFFS 0", each of which the query of its header must confirm.

    Of headers like "OUTP:MOD|MOD", the first whose query is answered is used.
    """

    def __init__(self, link: ScpiLink) -> None:
        self._link = link
        self._expected: dict[str, str] = {}  # by query
        self._write_only: set[str] = set()
        self._spellings: dict[str, str] = {}

    def _spelling(self, headers: str) -> str:
        """Kept once it is known, as one that the model lacks costs a timeout."""
        if "|" in headers and headers not in self._spellings:
            *others, last = headers.split("|")
            for header in others:
                with suppress(NoReplyError, ReportedError):
                    self._link.ask(f"{header}?")
                    return self._spellings.setdefault(headers, header)
            self._link.ask(f"{last}?")
            self._spellings[headers] = last
        return self._spellings.get(headers, headers)

    def establish(self, commands: Iterable[str]) -> None:
        self._expected, refused = {}, set()
        for command in commands:
            headers, _, value = command.partition(" ")
            header = self._spelling(headers)
            try:
                if not send_if_known(self._link, f"{header} {value}"):
                    continue
            except ReportedError as problem:
                if not problem.entry.startswith("-2"):
                    raise
                refused.add(f"{header}?")  # it may be as wanted already
            if f"{header}?" not in self._write_only:
                self._expected[f"{header}?"] = value
        for query in list(self._expected):
            try:
                self._compare(query, self._link.ask(query)[0])
            except ReportedError as problem:
                if query in refused or not problem.entry.startswith(_ABSENT):
                    raise
                self._write_only.add(query)  # the error queue has confirmed it
                del self._expected[query]

    def _compare(self, query: str, reply: str) -> None:
        if _meaning(reply) != _meaning(self._expected[query]):
            raise self._link.error(
                Wire(repr(query), "it"),
                f" gives {reply[:40]!r}, not {self._expected[query]}, so its output may not be what is asked "
                "for. Preset it, and check that nothing else controls it. `commands.states` lists what is checked.",
            )

    def accept(self) -> None:
        """Take the present values for the wanted ones."""
        self._expected = dict(zip(self._expected, self._link.ask(*self._expected), strict=True))

    def number(self, query: str) -> float:
        """What `query` is held to give; 0 if the model lacks it."""
        return self._link.number(self._expected.get(query, "0"))

    def check(self) -> None:
        for query, reply in zip(self._expected, self._link.ask(*self._expected), strict=True):
            self._compare(query, reply)
