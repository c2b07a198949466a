"""The conversation with one browser tab."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from sixport_daq.core.errors import InputError
from sixport_daq.core.results import joined
from sixport_daq.summaries.sweep import as_fields, plain
from sixport_daq.web.analysis import Delays, extended, strongest_resonance
from sixport_daq.web.commands import (
    Faults,
    Marker,
    Place,
    RelativePower,
    Resonance,
    Seen,
    Typing,
    carry_out,
    parse_command,
)
from sixport_daq.web.panel import KEPT, Panel
from sixport_daq.web.wording import notices_beside, without_commands

_SHORTEST_GAP, _LONGEST_GAP, _PATIENCE = 0.03, 0.5, 8.0  # seconds between messages to a tab, and for its receipt


class Tab:
    """It is sent the newest state when it is ready for it, so a slow tab holds up nobody."""

    def __init__(self, panel: Panel, connection: WebSocket, tell_all: Callable[[], None]) -> None:
        self._panel, self._connection, self._tell_all = panel, connection, tell_all
        self._marker, self._with_faults = 0, False
        self._replies: dict[str, Any] = {}
        self._fit: Resonance | None = None  # asked for, and not yet answered
        self._sent: dict[str, Any] = {}
        self._history_sent: tuple[float, Delays] | None = None
        self._count_sent = 0
        self.stale, self._seen = asyncio.Event(), asyncio.Event()

    def _circles(self) -> dict[str, Any]:
        shown, calibration = self._panel.controller.shown, self._panel.controller.calibration
        if shown and shown.ports == 1 and calibration:
            point = shown[min(self._marker, len(shown) - 1)]
            with suppress(InputError):  # a new calibration has just replaced the trace's
                q_points, centres, radii = calibration.circles(point)
                circles = {"q": q_points, "centres": centres, "radii": radii, "gamma": point.gamma}
                return {"circles": circles | {"frequency": point.frequency}, "detectors": point.detectors}
        return {}

    def _history(self) -> dict[str, Any] | None:
        """Only the results that the tab lacks."""
        if (excerpt := self._panel.log()) is None:
            self._history_sent = None
            return None
        delays, lacking = self._panel.delays, excerpt.count - self._count_sent
        anew = self._history_sent != (excerpt.began, delays)
        self._history_sent, self._count_sent = (excerpt.began, delays), excerpt.count
        new = excerpt.newest[0 if anew else -lacking :]
        more = plain(as_fields(extended(joined(new), delays))) if anew or lacking else None
        facts = {"began": excerpt.began, "kept": KEPT, "extent": excerpt.extent, "breaks": excerpt.breaks}
        return facts | {"anew": anew, "more": more}

    def _drawings(self) -> dict[str, Any]:
        """The parts that have changed."""
        age = self._panel.age()
        parts, before = self._panel.parts(self._with_faults, old=bool(age and age["old"])), self._sent
        self._sent = parts
        changed = {name: part for name, part in parts.items() if name not in before or part is not before[name]}
        if fit := self._fit:
            self._fit, whole = None, self._panel.controller.finished
            changed["resonance"] = strongest_resonance(whole, fit.parameter, fit.low, fit.high)
        return changed | {"history": self._history(), **plain({"age": age} | self._circles())}

    def _state(self) -> dict[str, Any]:
        controller = self._panel.controller
        state: dict[str, Any] = {**controller.state, "downloadable": controller.finished is not None}
        state |= {"stalled": controller.stalled, "notices": notices_beside(state.get("fault"), state["notices"])}
        if fault := state.get("fault"):
            state |= {"fault": without_commands(fault), "fault_details": fault}
        if "start" in state["settings"]:  # they go out as the command that would start this sweep
            state["settings"] = {"do": "start"} | state["settings"]
        return state

    async def _message(self) -> dict[str, Any]:
        """Worked out in a thread, so that Stop is heard meanwhile."""
        replies, self._replies = self._replies, {}
        message = {"state": self._state(), "panel": self._panel.settings(), "refusal": ""} | replies
        return {**plain(message), **await asyncio.to_thread(self._drawings)}

    async def update(self) -> None:
        """Ends when the tab stops answering. A frozen browser can hold its connection open for ever."""
        with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
            while True:
                self.stale.clear()
                self._seen.clear()
                message = await self._message()
                async with asyncio.timeout(_PATIENCE):
                    await self._connection.send_json(message)
                    await self._seen.wait()
                await asyncio.sleep(_SHORTEST_GAP)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.stale.wait(), _LONGEST_GAP)

    async def listen(self) -> None:
        try:
            await self._obey()
        finally:
            self._panel.controller.wanting_power.discard(self)

    async def _obey(self) -> None:
        while (received := await self._connection.receive())["type"] == "websocket.receive":
            try:
                match command := parse_command(received.get("text") or ""):
                    case Seen():
                        self._seen.set()
                        continue
                    case Marker():
                        self._marker = command.index
                    case Faults():
                        self._with_faults = command.wanted
                    case RelativePower():
                        wanting = self._panel.controller.wanting_power
                        (wanting.add if command.wanted else wanting.discard)(self)
                    case Place():
                        self._replies["place"] = command.reply()
                    case Resonance():
                        self._fit = command
                    case Typing():
                        self._replies["typing"] = command.reply()
                    case _:
                        carry_out(command, self._panel)
                        self._tell_all()
            except InputError as problem:
                self._replies["refusal"] = str(problem)
            self.stale.set()
