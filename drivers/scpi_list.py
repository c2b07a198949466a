"""The list mode of SCPI generators. A list is read back before RF goes on, and the generator is asked where it stands.

Protocol:
- Keysight: the SCPI reference of the MXG and EXG, and the N5172B driver of Endorphin (University of Warwick).
- R&S: the SMB100A's manual, R&S's RsSmab package, and qudi's drivers for the SMBV and SMIQ.
Not checked against these: the names of the X-series' trigger connectors, and the event registers.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sixport_daq.drivers.interfaces import Step
from sixport_daq.drivers.scpi_link import QueuedError, ScpiLink, send_if_known

FREQUENCY_RESOLUTION, LEVEL_RESOLUTION = 10.0, 0.11  # of the coarsest models, in Hz and dB
_POINT_TIME = 0.05  # seconds allowed for each point, to cross a slow serial line or to be learnt
_TOO_LONG = ("-108", "-223", "-225")  # SCPI's errors for too many parameters, too much data, and no memory


class ListCommands(NamedTuple):
    prepare: tuple[str, ...]  # only a model with a list mode knows the first
    span: tuple[str, ...]  # after the values; {last} is the last index
    on_bus: str
    on_pulse: tuple[str, ...]  # besides the source; each as far as the model has it
    learn: str  # likewise
    start: tuple[str, ...]
    trigger: str
    position_query: str
    first: int  # what that gives at the first point
    leave: tuple[str, ...]


LISTS = {
    "keysight": ListCommands(
        prepare=("LIST:TYPE LIST", "LIST:MODE AUTO", "LIST:DIR UP", "LIST:RETR OFF", "TRIG:SOUR IMM"),
        span=("LIST:DWEL 0.001",),
        on_bus="BUS",
        on_pulse=("TRIG:SLOP POS", "ROUT:CONN:TOUT SETT", "LIST:TRIG:EXT:SOUR TRIG1", "ROUT:CONN:TRIG2:OUTP SETT"),
        learn="",
        start=("FREQ:MODE LIST", "POW:MODE LIST", "INIT"),
        trigger="*TRG",
        position_query="SWE:CPO?",
        first=1,
        leave=("INIT:CONT OFF", "ABOR", "FREQ:MODE CW", "POW:MODE FIX"),
    ),
    "rohde-schwarz": ListCommands(
        prepare=("LIST:MODE STEP", 'LIST:SEL "sixport"'),
        span=("LIST:DWEL 0.001", "LIST:IND:STAR 0", "LIST:IND:STOP {last}"),
        on_bus="SING",
        on_pulse=("INP:TRIG:SLOP POS",),
        learn="LIST:LEAR",
        start=("FREQ:MODE LIST", "LIST:RES"),
        trigger="LIST:TRIG:EXEC",
        position_query="LIST:IND?",
        first=0,
        leave=("FREQ:MODE CW",),
    ),
}


class ScpiList:
    """`start` needs RF on, as an R&S refuses list mode without. It is then in CW at the first step."""

    def __init__(self, link: ScpiLink, commands: ListCommands) -> None:
        self._link, self._commands = link, commands
        self.position_query = commands.position_query
        self.steps: Sequence[Step] = ()  # while a list is loaded
        self.pulsed = False
        self.at = 0

    def exists(self) -> bool:
        """A list that runs may not be changed, so it is left first."""
        return all(send_if_known(self._link, one) for one in (*self._commands.leave, self._commands.prepare[0]))

    def load(self, steps: Sequence[Step], pulsed: bool) -> None:
        link, commands = self._link, self._commands
        link.ask(*commands.prepare, f"LIST:TRIG:SOUR {'EXT' if pulsed else commands.on_bus}")
        for command in commands.on_pulse if pulsed else ():
            send_if_known(link, command)
        frequencies, levels = zip(*steps, strict=True)
        with link.patience(_POINT_TIME * len(steps)):
            self._fill("LIST:FREQ", [f"{hertz:.3f}" for hertz in frequencies], FREQUENCY_RESOLUTION)
            self._fill("LIST:POW", [f"{level:.2f}" for level in levels], LEVEL_RESOLUTION)
        link.ask(*(command.format(last=len(steps) - 1) for command in commands.span))
        self.steps, self.pulsed, self.at = steps, pulsed, 0

    def _fill(self, header: str, values: list[str], resolution: float) -> None:
        """Every value is compared, as what is left of another user's list may be at any level."""
        link, remedy = self._link, "If it holds fewer, set `list_points` to that number."
        link.send(f"{header} {','.join(values)}")
        try:
            held = link.ask(f"{header}?")[0].split(",")
        except QueuedError as problem:
            if problem.entry.startswith(_TOO_LONG):
                raise link.refusal(f"it refuses a list of {len(values)} points: {problem.entry}. {remedy}") from problem
            raise
        if len(held) != len(values):
            raise link.gives(f"{header}?", f"{len(held)} points, not the {len(values)} that were sent. {remedy}")
        for point, (theirs, ours) in enumerate(zip(held, values, strict=True), 1):
            if not abs(link.number(theirs) - float(ours)) <= resolution:
                raise link.gives(f"{header}?", f"{theirs} for point {point}, not {ours}. Preset it.")

    def start(self) -> None:
        if self._commands.learn:
            with self._link.patience(_POINT_TIME * len(self.steps)):
                send_if_known(self._link, self._commands.learn)
        self._link.ask(*self._commands.start)

    def step(self) -> None:
        """The reply shows that the trigger has arrived. `check` comes later, when the generator has had time to act."""
        self.at += 1
        self._link.ask(self._commands.trigger)

    def position(self) -> int:
        self.at = self._index(self._link.ask(self.position_query)[0])
        return self.at

    def _index(self, reply: str) -> int:
        index = self._link.number(reply) - self._commands.first
        if not 0 <= index < len(self.steps):
            raise self._link.gives(self.position_query, f"{reply}, which is outside its list of {len(self.steps)}.")
        return int(index)

    def check(self, position: str, mode: str) -> None:
        if mode.upper() != "LIST":
            raise self._link.error(f"it has left list mode, for {mode[:20]!r}. Check that nothing else controls it.")
        if (index := self._index(position)) != self.at:
            raise self._link.error(
                f"it is at point {index + 1} of its list, not {self.at + 1}, so a trigger was lost or doubled. "
                "Check that nothing else triggers it, or set `list_mode = false`."
            )

    def leave(self) -> None:
        self.steps = ()
        self._link.ask(*self._commands.leave)
