"""The page's server. It commands RF hardware, so it answers this computer's own pages and nobody else's."""

import asyncio
import re
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import uvicorn
import websockets  # noqa: F401  uvicorn would only miss it when the first tab connects
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketClose, WebSocketDisconnect

from sixport_daq import Calibration, InputError
from sixport_daq.control.controller import Controller
from sixport_daq.records.batch_folder import OVERLAY, TABLE
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.web.panel import Panel
from sixport_daq.web.tab import Tab
from sixport_daq.web.uploads import LARGEST, shown_name, too_large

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


async def _received(request: Request, most: int) -> bytes | None:
    """None if it is too large, which is told from its stated length before any of it is read."""
    if int(request.headers.get("content-length", 0)) > most:
        return None
    data = bytearray()
    async for chunk in request.stream():
        data += chunk
        if len(data) > most:
            return None
    return bytes(data)


def _download(panel: Panel, name: str, with_relative_power: bool) -> Response:
    if name in (TABLE, OVERLAY) and (batch := panel.controller.state.get("batch")) and batch["overlay"]:
        with suppress(OSError):
            media = "text/csv" if name == TABLE else "image/png"
            return Response((Path(batch["folder"]) / name).read_bytes(), headers=_HEADERS, media_type=media)
    wanted: NPortSweep | Calibration | None = None
    if name == "bench.cal":
        wanted = panel.controller.calibration
    elif name in ("sweep.s1p", "sweep.s2p", "sweep.csv", "history.csv"):
        wanted = panel.results(name == "history.csv", with_relative_power)
    if wanted is None:
        return PlainTextResponse("There is nothing to download yet.", 404)
    with TemporaryDirectory() as folder:
        try:
            wanted.save(path := Path(folder) / name)
        except InputError as problem:
            return PlainTextResponse(str(problem).replace(str(path), name), 409)
        return Response(path.read_bytes(), headers=_HEADERS | {"Content-Disposition": f"attachment; filename={name}"})


def make_app(controller: Controller) -> ASGIApp:
    files = {file.name: file for file in (Path(__file__).parent / "static").iterdir()}
    panel = Panel(controller)
    tabs: set[Tab] = set()

    def tell_all() -> None:
        for tab in tabs:
            tab.stale.set()

    def static(request: Request) -> Response:
        if (file := files.get(request.path_params["name"] or "index.html")) is None:
            return PlainTextResponse("Not found", 404)
        return Response(file.read_bytes(), headers=_HEADERS, media_type=_MEDIA[file.suffix])

    def download(request: Request) -> Response:
        return _download(panel, request.path_params["name"], "power" in request.query_params)

    async def upload(request: Request) -> Response:
        kind, name = request.path_params["kind"], shown_name(request.query_params.get("name", ""))
        if kind not in LARGEST:
            return PlainTextResponse("Not found", 404)
        try:
            if (data := await _received(request, LARGEST[kind])) is None:
                return PlainTextResponse(too_large(kind, name), 413)
            await asyncio.to_thread(panel.load, kind, name, data)
        except (InputError, ClientDisconnect) as problem:
            return PlainTextResponse(str(problem), 400)
        tell_all()
        return Response(status_code=204)

    async def live(connection: WebSocket) -> None:
        await connection.accept()
        loop, tab = asyncio.get_running_loop(), Tab(panel, connection, tell_all)

        def changed() -> None:
            panel.history.note()
            with suppress(RuntimeError):  # the server has stopped
                loop.call_soon_threadsafe(tab.stale.set)

        panel.history.note()  # of what happened while no tab was open
        with controller.watched(changed):
            tabs.add(tab)
            tasks = [asyncio.create_task(tab.update()), asyncio.create_task(tab.listen())]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                tabs.remove(tab)
                for task in tasks:
                    task.cancel()
        with suppress(RuntimeError, OSError, WebSocketDisconnect):  # most often the tab has closed it already
            await connection.close()

    routes = [
        WebSocketRoute("/live", live),
        Route("/download/{name}", download),
        Route("/upload/{kind}", upload, methods=["POST"]),
        Route("/{name:path}", static),
    ]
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
