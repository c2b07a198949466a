"""Signal generators that speak SCPI.

Protocol:
- Keysight MXG, EXG and PSG: QCoDeS (N51x1.py, Agilent_E8257D.py), PyMeasure (agilent8257D.py) and pyHegel (agilent.py).
- R&S: QCoDeS (SGS100A.py, and SMB100A.py of its contributed drivers) and the SMC100A's and SMB100A's manuals.
- Siglent: github.com/tspspi/pyssg3021x.
- Rigol: the DSG830 driver in github.com/Scaxlibur/wavebench-instrument-plugins, and QCoDeS's Rigol_DSG3136B.py.
- HP 8648: agilent_signal_generators.py in github.com/baldwint/wanglib. N9310A: qudi-legacy.
Not checked against these: the MIN and MAX queries, R&S's MOD:STAT, and some of `RANGES` and `SLOW_TO_SETTLE`.
"""

import math
from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from sixport_daq.core.messages import Message, Wire
from sixport_daq.drivers.generator_dialects import GENERATORS, RANGES, SLOW_TO_SETTLE, GeneratorDialect
from sixport_daq.drivers.interfaces import Generator, Step
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.prologix import PREFIX
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.scpi_dialect import Dialect, pick_dialect
from sixport_daq.drivers.scpi_link import KnownStates, QueuedError, ReportedError, ScpiLink
from sixport_daq.drivers.scpi_list import FREQUENCY_RESOLUTION, LEVEL_RESOLUTION, LISTS, ScpiList
from sixport_daq.drivers.settings import Address, GeneratorSettings, VisaSettings

_PROLOGIX_POINTS = 100  # of a list, which is read back as one line of a serial link


class ScpiSettings(GeneratorSettings, VisaSettings):
    resource: Address
    dialect: Literal["keysight", "rohde-schwarz", "siglent", "rigol", "hp-8648", "n9310a", "generic"] | None = None
    commands: GeneratorDialect = GeneratorDialect()
    list_mode: bool = False
    list_points: int = Field(default=1601, ge=3, le=3201)


@driver("scpi", ScpiSettings)
class ScpiGenerator(Linked[ScpiLink], Generator):
    def __init__(self, settings: ScpiSettings) -> None:
        self._settings = settings
        self._link = ScpiLink("generator", settings.resource, settings, self._dialect_for)
        self._states = KnownStates(self._link)
        self._commands = settings.commands
        self._conditions: dict[str, str] | None = None  # the queries that this model knows, and the flag of each
        self._tuned = (0.0, 0.0)
        self._on = self._unconfirmed = self._limited = False
        self._list: ScpiList | None = None
        self._may_sweep = False

    def _dialect_for(self, identity: str) -> Dialect:
        name, self._commands = pick_dialect(GENERATORS, identity, self._settings.dialect, self._settings.commands)
        stated = self._settings.settling
        self.settling = SLOW_TO_SETTLE.get(name, Generator.settling) if stated is None else stated
        self.settings = {"settling": self.settling}
        # A family's list holds settings that some models lack, and only the error queue tells which.
        counts_on_queue = "error_query" not in GENERATORS[name][1] and not self._commands.error_query
        self._unconfirmed = counts_on_queue and "states" not in self._settings.commands.model_fields_set
        if self._settings.list_mode and name in LISTS and not self._list:
            self._list = ScpiList(self._link, LISTS[name])
        return self._dialect()

    def _dialect(self) -> Dialect:
        """*OPC? would wait for the end of a list."""
        marker = {"done_query": self._commands.output_query or "OUTP:STAT?"}
        return self._commands.model_copy(update=marker) if self._list and self._may_sweep else self._commands

    def _sweeping(self, perhaps: bool) -> None:
        self._may_sweep = perhaps
        self._link.dialect = self._dialect()

    def open(self) -> None:
        self._may_sweep = True
        super().open()
        self.set_output(False)
        if self._settings.list_mode:
            if not (self._list and self._commands.error_query and self._list.exists()):
                raise self._link.refusal(
                    "`list_mode` needs a Keysight or R&S generator that has a list mode and an error queue. "
                    "Take that key out of [generator]."
                )
            self.leave_list()
            most = (
                _PROLOGIX_POINTS if self._settings.resource.upper().startswith(PREFIX) else self._settings.list_points
            )
            self.longest_list, self.takes_pulses = min(self._settings.list_points, most), True
        remarks, number = self._set_up(), self._states.number
        if self._list and (number("POW:OFFS?") or number("FREQ:OFFS?") or number("FREQ:MULT?") not in (0, 1)):
            raise self._link.refusal("a list may ignore the offset or multiplier in `setup`. Use that or `list_mode`.")
        if self._conditions is None:
            remarks += self._explore()
            for remark in remarks:
                self._link.warn(remark)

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
                remarks.append(Message(f"it reports {problem.entry}", Wire(f" after {command!r}"), ". Check `setup`."))
        if "setup" in self._settings.commands.model_fields_set:
            self._states.accept()  # an offset that the bench file sets is meant
        return remarks

    def _explore(self) -> list[str]:
        """Limits and status registers vary with model and options, so each is tried. Returns remarks, too."""
        commands = self._commands
        for model, frequencies, levels in RANGES:
            if model in self.identity.upper():
                self.frequency_range, self.level_range = frequencies, levels
        if commands.ask_limits:
            self.frequency_range = self._limits(commands.frequency_query, "Hz") or self.frequency_range
            self.level_range = self._limits(commands.level_query, "dBm") or self.level_range
        remarks = []
        for reply in self._if_known(commands.limit_query) if commands.limit_query else []:
            self._limited, cap = True, self._cap(reply)
            self.level_range = (self.level_range[0], min(self.level_range[1], cap))
            if cap < (self._settings.level if self._settings.max_level is None else self._settings.max_level):
                remarks.append(self._capped(cap))
        queries = {"unlocked": commands.unlocked_query, "unlevelled": commands.unlevelled_query}
        self._conditions = {query: flag for flag, query in queries.items() if query and self._if_known(query)}
        return remarks

    def _cap(self, reply: str) -> float:
        """The limit as a level setting, which includes an offset that the bench file has set."""
        return self._link.number(reply, "dBm") + self._states.number("POW:OFFS?")

    def _capped(self, cap: float) -> str:
        return (
            f"its own limit ({self._commands.limit_query}) allows no more than {cap:g} dBm. Keep `level` and "
            "`max_level` within that, or raise the limit on the generator."
        )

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

    def tune(self, frequency: float, level: float) -> None:
        commands = self._commands
        same_level, self._tuned = level == self._tuned[1], (frequency, level)
        sets = [commands.frequency.format(hz=f"{frequency:.3f}"), commands.level.format(dbm=f"{level:.2f}")]
        if self._on:
            self._link.ask(*sets[: 1 if same_level else 2])  # `status` reads both back while the detectors work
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
        if on and self._list and self._list.steps:
            self._sweeping(True)
            self._list.start()
            if events := self._events():
                self._link.ask(*events)  # which clears them

    @property
    def _listing(self) -> ScpiList:
        if not self._list:
            raise self._link.refusal("set `list_mode = true` to use its list.")
        return self._list

    def load_list(self, steps: Sequence[Step], pulsed: bool) -> None:
        self.tune(*steps[0])
        self._listing.load(steps, pulsed)

    def step_list(self) -> None:
        self._listing.step()

    def list_position(self) -> int:
        return self._listing.position()

    def leave_list(self) -> None:
        self._listing.leave()
        self._sweeping(False)

    def _events(self) -> dict[str, str]:
        """Pulses step a list with no question in between, so only the event registers know of a passing fault."""
        conditions = self._conditions if self._list and self._list.steps and self._list.pulsed else None
        return {query.replace(":COND?", ":EVEN?"): flag for query, flag in (conditions or {}).items()}

    def _check_output(self, replies: list[str]) -> None:
        if replies and replies[0].upper().lstrip("+") not in (("1", "ON") if self._on else ("0", "OFF")):
            wanted = "on" if self._on else "off"
            raise self._link.error(
                f"RF should be {wanted}, but ", Wire(repr(self._commands.output_query), "it"), f" gives {replies[0]!r}."
            )

    def status(self) -> Sequence[str]:
        return self._confirm([], (self._conditions or {}) | self._events())

    def _confirm(self, sets: list[str], conditions: dict[str, str]) -> list[str]:
        commands = self._commands
        listed = self._list if self._list and self._list.steps else None  # then FREQ? and POW? give those for CW
        queries = [listed.position_query, "FREQ:MODE?"] if listed else [commands.frequency_query, commands.level_query]
        queries += [commands.output_query, commands.limit_query * self._limited]
        queries = [query for query in (*queries, *conditions) if query]
        replies = dict(zip(queries, self._link.ask(*sets, *queries), strict=True))
        if listed:
            listed.check(replies[listed.position_query], replies["FREQ:MODE?"])
            self._tuned = listed.steps[listed.at]
        for query, unit, wanted, resolution in (
            (commands.frequency_query, "Hz", self._tuned[0], FREQUENCY_RESOLUTION),
            (commands.level_query, "dBm", self._tuned[1], LEVEL_RESOLUTION),
        ):
            if query in replies and not abs(self._link.number(replies[query], unit) - wanted) <= resolution:
                raise self._link.gives(
                    query,
                    f"{replies[query]}, not {wanted:.12g} {unit}. Check that this is within its range, "
                    "and that nothing else controls it.",
                )
        if self._limited and not self._tuned[1] <= (cap := self._cap(replies[commands.limit_query])):
            raise self._link.error(self._capped(cap))
        self._check_output([replies[commands.output_query]] if commands.output_query in replies else [])
        registers = [(flag, self._link.number(replies[query])) for query, flag in conditions.items()]
        bits = {"unlevelled": commands.unlevelled_bits}
        return [flag for flag, value in registers if math.isnan(value) or int(value) & bits.get(flag, ~0)]
