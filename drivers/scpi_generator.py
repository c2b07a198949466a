"""Signal generators that speak SCPI."""

from collections.abc import Sequence
from contextlib import suppress

from sixport_daq.config.bench import ScpiSettings
from sixport_daq.config.dialects import GENERATORS, RANGES, SLOW_TO_SETTLE, pick_dialect
from sixport_daq.drivers.interfaces import Generator
from sixport_daq.drivers.scpi_link import QueuedError, ReportedError, ScpiLink

_FREQUENCY_RESOLUTION, _LEVEL_RESOLUTION = 10.0, 0.11  # of the coarsest models, in Hz and dB


class ScpiGenerator(Generator):
    def __init__(self, settings: ScpiSettings) -> None:
        self._settings = settings
        self._link = ScpiLink("generator", settings.resource, settings)
        self._commands = settings.commands
        self._conditions: dict[str, str] | None = None  # the query for each flag that this model can report
        self._tuned = (0.0, 0.0)
        self._on = False

    def open(self) -> None:
        self._link.open()
        self.identity = self._link.identity
        name, self._commands = pick_dialect(GENERATORS, self.identity, self._settings.dialect, self._settings.commands)
        self._link.dialect = self._commands
        stated = self._settings.settling
        self.settling = SLOW_TO_SETTLE.get(name, Generator.settling) if stated is None else stated
        self.settings = {"settling": self.settling}
        self.set_output(False)
        for command in self._commands.setup:
            self._link.send(command)
            with suppress(QueuedError):  # a model without the option has nothing to switch off
                self._link.ask()
        if self._conditions is None:
            self._explore()

    def _explore(self) -> None:
        """Limits and status registers vary with model and options, so each is tried."""
        commands = self._commands
        for model, frequencies, levels in RANGES:
            if model in self.identity.upper():
                self.frequency_range, self.level_range = frequencies, levels
        if commands.ask_limits:
            self.frequency_range = self._limits(commands.frequency_query, "Hz") or self.frequency_range
            self.level_range = self._limits(commands.level_query, "dBm") or self.level_range
        queries = {"unlocked": commands.unlocked_query, "unlevelled": commands.unlevelled_query}
        self._conditions = {flag: query for flag, query in queries.items() if query and self._if_known(query)}

    def _if_known(self, *queries: str) -> list[str]:
        """No replies only if the instrument itself rejects a query: a fault must not switch a check off."""
        try:
            return self._link.ask(*queries)
        except ReportedError as problem:
            if problem.entry.startswith(("-10", "-11", "-22")):
                return []
            raise

    def _limits(self, query: str, unit: str) -> tuple[float, float] | None:
        replies = self._if_known(f"{query} MIN", f"{query} MAX") if query else []
        limits = [self._link.number(reply, unit) for reply in replies]
        return (limits[0], limits[1]) if limits and limits[0] < limits[1] else None

    def close(self) -> None:
        self._link.close()

    def tune(self, frequency: float, level: float) -> None:
        commands = self._commands
        self._tuned = (frequency, level)
        sets = [commands.frequency.format(hz=f"{frequency:.3f}"), commands.level.format(dbm=f"{level:.2f}")]
        if self._on:
            self._link.ask(*sets)  # `status` reads the setting back while the detectors work
        else:
            self._confirm(sets, {})

    def set_output(self, on: bool) -> None:
        command, query = self._commands.output_on if on else self._commands.output_off, self._commands.output_query
        if not on:
            self._link.shout(command)
        self._on = on
        self._check_output(self._link.ask(command, *([query] if query else [])))

    def _check_output(self, replies: list[str]) -> None:
        if replies and replies[0].upper().lstrip("+") not in (("1", "ON") if self._on else ("0", "OFF")):
            wanted = "on" if self._on else "off"
            raise self._link.error(f"RF should be {wanted}, but {self._commands.output_query!r} gives {replies[0]!r}.")

    def status(self) -> Sequence[str]:
        return self._confirm([], self._conditions or {})

    def _confirm(self, sets: list[str], conditions: dict[str, str]) -> list[str]:
        commands = self._commands
        queries = [commands.frequency_query, commands.level_query, commands.output_query]
        queries = [query for query in (*queries, *conditions.values()) if query]
        replies = dict(zip(queries, self._link.ask(*sets, *queries), strict=True))
        for query, unit, wanted, resolution in (
            (commands.frequency_query, "Hz", self._tuned[0], _FREQUENCY_RESOLUTION),
            (commands.level_query, "dBm", self._tuned[1], _LEVEL_RESOLUTION),
        ):
            if query in replies and not abs(self._link.number(replies[query], unit) - wanted) <= resolution:
                raise self._link.error(
                    f"{query!r} gives {replies[query]}, not {wanted:.12g} {unit}. Check that this is within its range, "
                    "and that nothing else controls it."
                )
        self._check_output([replies[commands.output_query]] if commands.output_query in replies else [])
        return [flag for flag, query in conditions.items() if self._link.number(replies[query])]
