"""Signal generators that speak SCPI."""

import math
from collections.abc import Sequence

from sixport_daq.config.bench import ScpiSettings
from sixport_daq.config.dialects import GENERATORS, RANGES, SLOW_TO_SETTLE, Dialect, pick_dialect
from sixport_daq.core.errors import warn
from sixport_daq.drivers.interfaces import Generator
from sixport_daq.drivers.scpi_link import QueuedError, ReportedError, ScpiLink
from sixport_daq.drivers.scpi_states import States

_FREQUENCY_RESOLUTION, _LEVEL_RESOLUTION = 10.0, 0.11  # of the coarsest models, in Hz and dB


class ScpiGenerator(Generator):
    def __init__(self, settings: ScpiSettings) -> None:
        self._settings = settings
        self._link = ScpiLink("generator", settings.resource, settings, self._dialect_for)
        self._states = States(self._link)
        self._commands = settings.commands
        self._conditions: dict[str, str] | None = None  # the query for each flag that this model can report
        self._tuned = (0.0, 0.0)
        self._on = self._unconfirmed = False

    def _dialect_for(self, identity: str) -> Dialect:
        name, self._commands = pick_dialect(GENERATORS, identity, self._settings.dialect, self._settings.commands)
        stated = self._settings.settling
        self.settling = SLOW_TO_SETTLE.get(name, Generator.settling) if stated is None else stated
        self.settings = {"settling": self.settling}
        # A family's list holds settings that some models lack, and only the error queue tells which.
        counts_on_queue = "error_query" not in GENERATORS[name][1] and not self._commands.error_query
        self._unconfirmed = counts_on_queue and "states" not in self._settings.commands.model_fields_set
        return self._commands

    def open(self) -> None:
        self._link.open()
        self.identity = self._link.identity
        self.set_output(False)
        remarks = self._set_up()
        if self._conditions is None:
            self._explore()
            for remark in remarks:
                warn(str(self._link.error(remark)))

    def _set_up(self) -> list[str]:
        """Returns what the user should know."""
        remarks = []
        if self._unconfirmed:
            self._link.send(*self._commands.states)
            remarks.append(
                "with no `error_query` it cannot confirm that offsets, sweeps and modulation are off. List this "
                'model\'s own in `commands`, like states = ["POW:OFFS 0"], or [] if it has none.'
            )
        else:
            self._states.establish(self._commands.states)
        for command in self._commands.setup:
            self._link.send(command)
            try:
                self._link.ask()
            except QueuedError as problem:
                remarks.append(f"it reports {problem.entry} after {command!r}. Check `setup`.")
        if "setup" in self._settings.commands.model_fields_set:
            self._states.accept()  # an offset that the bench file sets is meant
        return remarks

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
        if on:
            self._states.check()  # someone may have used the front panel since
        else:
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
        registers = {flag: self._link.number(replies[query]) for flag, query in conditions.items()}
        bits = {"unlevelled": commands.unlevelled_bits}
        return [flag for flag, value in registers.items() if math.isnan(value) or int(value) & bits.get(flag, ~0)]
