"""From a line of commands to its reply."""

import re
from collections.abc import Callable
from contextlib import suppress

from sixport_daq.core.errors import InputError
from sixport_daq.core.scpi_syntax import ScpiError, header_pattern, split_at, with_paths
from sixport_daq.scpi.analyser import Analyser
from sixport_daq.scpi.call import Call, Reply
from sixport_daq.scpi.commands import COMMANDS, Handler

_KNOWN = [(header_pattern(key.removesuffix(" <>")), key, handler) for key, handler in COMMANDS.items()]
_DISPLAY = re.compile(r":DISP(LAY)?:[A-Z\d:]+")  # there is no screen to arrange, and no result depends on one


def _look_up(headers: tuple[str, ...], parameters: str) -> tuple[Handler, int]:
    """The handler of the first header that is known, and the number of its trace."""
    for header in headers:
        for pattern, key, handler in _KNOWN:
            if found := pattern.fullmatch(header):
                suffixes = [int(suffix or 1) for suffix in found.groups()]
                trace = suffixes.pop() if "PARameter#" in key else 1
                if set(suffixes) - {1}:
                    raise ScpiError(-114, f"Header suffix out of range;{header} Only channel and port 1 exist")
                if parameters and not key.endswith("<>"):
                    raise ScpiError(-108, f"Parameter not allowed;{header}")
                return handler, trace
        if _DISPLAY.fullmatch(header):
            return lambda _: None, 1
    raise ScpiError(-113, f"Undefined header;{headers[0]}")


def _as_bytes(reply: Reply) -> bytes:
    if isinstance(reply, bytes):
        return reply
    return (reply if isinstance(reply, str) else f"{reply:.15g}").encode("ascii")


def answer(line: str, analyser: Analyser, client: object, pause: Callable[[], None]) -> bytes:
    """A query that fails gives no reply, as on any instrument; the error queue has the cause."""
    replies, commands = [], split_at(";", line)
    for command, (header, parameters) in zip(commands, with_paths(commands), strict=True):
        try:
            analyser.settle()
            # Scripts often repeat the whole path after a semicolon, without the colon that the standard asks for.
            handler, trace = _look_up((header, next(with_paths([command]))[0]), parameters)
            if (reply := handler(Call(analyser, client, pause, parameters, trace))) is not None:
                replies.append(_as_bytes(reply))
        except InputError as problem:
            analyser.status.report(ScpiError(-200, f"Execution error;{problem}"))
        except ScpiError as error:
            analyser.status.report(error)
            if error.ends_line:
                break
    with suppress(ScpiError):
        analyser.keep_sweeping()
    return b";".join(replies) + b"\n" if replies else b""
