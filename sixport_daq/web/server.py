"""The page's server. It commands RF hardware, so it answers this computer's own pages and nobody else's."""

import asyncio
import re
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import uvicorn
import websockets  # noqa: F401  uvicorn would only miss it when the first tab connects
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketClose, WebSocketDisconnect

from sixport_daq import InputError, Sweep
from sixport_daq.control.controller import Controller
from sixport_daq.summaries.sweep import as_fields, plain
from sixport_daq.web.commands import Marker, Seen, carry_out, parse_command

_SHORTEST_GAP, _LONGEST_GAP, _PATIENCE = 0.03, 2.0, 8.0  # seconds between messages to a tab, and for its receipt
# Spelled out, because Windows takes media types from its registry, where scripts are often plain text.
_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {"Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'", "Cache-Control": "no-store"}


def _own_pages_only(app: ASGIApp) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        if re.fullmatch(r"(127\.0\.0\.1|localhost)(:\d+)?", host) and headers.get("origin") in (None, f"http://{host}"):
            await app(scope, receive, send)
        else:
            refusal = PlainTextResponse("Only for pages from http://127.0.0.1 on this computer.", 403)
            await (refusal if scope["type"] == "http" else WebSocketClose())(scope, receive, send)

    return guarded


class _Tab:
    """It is sent the newest state when it is ready for it, so a slow tab holds up nobody."""

    def __init__(self, controller: Controller, connection: WebSocket) -> None:
        self._controller, self._connection = controller, connection
        self._marker, self._refusal = 0, ""
        self._sent: Sweep | None = None
        self.stale, self._seen = asyncio.Event(), asyncio.Event()

    def _message(self) -> dict[str, Any]:
        controller = self._controller
        shown, calibration = controller.shown, controller.calibration
        state: dict[str, Any] = {**controller.state, "downloadable": controller.finished is not None}
        if "start" in state["settings"]:  # they go out as the command that would start this sweep
            state["settings"] = {"do": "start"} | state["settings"]
        message: dict[str, Any] = {"state": state, "refusal": self._refusal}
        if shown is not self._sent:
            message["trace"] = shown and as_fields(shown)
        if shown and calibration:
            point = shown[min(self._marker, len(shown) - 1)]
            with suppress(InputError):  # a new calibration has just replaced the trace's
                q_points, centres, radii = calibration.circles(point)
                message["circles"] = {"q": q_points, "centres": centres, "radii": radii, "gamma": point.gamma}
                message["detectors"] = point.detectors
        self._sent, self._refusal = shown, ""
        return message

    async def update(self) -> None:
        """Ends when the tab stops answering. A frozen browser can hold its connection open for ever."""
        with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
            while True:
                self.stale.clear()
                self._seen.clear()
                async with asyncio.timeout(_PATIENCE):
                    await self._connection.send_json(plain(self._message()))
                    await self._seen.wait()
                await asyncio.sleep(_SHORTEST_GAP)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.stale.wait(), _LONGEST_GAP)

    async def listen(self) -> None:
        while (received := await self._connection.receive())["type"] == "websocket.receive":
            try:
                if isinstance(command := parse_command(received.get("text") or ""), Seen):
                    self._seen.set()
                    continue
                if isinstance(command, Marker):
                    self._marker = command.index
                else:
                    carry_out(command, self._controller)
            except InputError as problem:
                self._refusal = str(problem)
            self.stale.set()


def make_app(controller: Controller) -> ASGIApp:
    files = {file.name: file for file in (Path(__file__).parent / "static").iterdir()}

    def static(request: Request) -> Response:
        if (file := files.get(request.path_params["name"] or "index.html")) is None:
            return PlainTextResponse("Not found", 404)
        return Response(file.read_bytes(), headers=_HEADERS, media_type=_MEDIA[file.suffix])

    def download(request: Request) -> Response:
        name = request.path_params["name"]
        stored = {
            "sweep.s1p": controller.finished,
            "sweep.csv": controller.finished,
            "bench.cal": controller.calibration,
        }
        if (wanted := stored.get(name)) is None:
            return PlainTextResponse("There is nothing to download yet.", 404)
        with TemporaryDirectory() as folder:
            wanted.save(path := Path(folder) / name)
            return Response(
                path.read_bytes(), headers=_HEADERS | {"Content-Disposition": f"attachment; filename={name}"}
            )

    async def live(connection: WebSocket) -> None:
        await connection.accept()
        loop, tab = asyncio.get_running_loop(), _Tab(controller, connection)

        def changed() -> None:
            with suppress(RuntimeError):  # the server has stopped
                loop.call_soon_threadsafe(tab.stale.set)

        with controller.watched(changed):
            tasks = [asyncio.create_task(tab.update()), asyncio.create_task(tab.listen())]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
        with suppress(RuntimeError, OSError, WebSocketDisconnect):  # most often the tab has closed it already
            await connection.close()

    routes = [WebSocketRoute("/live", live), Route("/download/{name}", download), Route("/{name:path}", static)]
    return _own_pages_only(Starlette(routes=routes))


def run(controller: Controller, listener: socket.socket, announce: Callable[[], None]) -> None:
    """Until a signal ends it."""
    settings = uvicorn.Config(
        make_app(controller),
        log_level="error",
        lifespan="off",
        ws_max_size=10_000,
        ws_per_message_deflate=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(settings)
    for name in ("SIGHUP", "SIGQUIT"):  # uvicorn sees to the other signals itself
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), server.handle_exit)
    announce()
    server.run([listener])
