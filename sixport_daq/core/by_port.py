"""Options that differ from port to port."""

import os
import re
from collections.abc import Sequence

from sixport_daq.core.errors import InputError


def by_port(option: str | Sequence[str]) -> dict[int | None, list[str]]:
    """From texts like "1=a.s6p,2=b.s6p" or either half of it. What names no port is under None."""
    named: dict[int | None, list[str]] = {}
    for text in [option] if isinstance(option, str) else option:
        if os.path.lexists(text) or not re.match(r"\s*\d\s*=", text):
            named.setdefault(None, []).append(text)
            continue
        parts = [part.partition("=") for part in re.split(r",(?=\s*\d\s*=)", text)]
        values = {int(port): value.strip() for port, _, value in parts}
        if len(values) < len(parts) or not values.keys() <= {1, 2} or not all(values.values()):
            raise InputError(f"cannot read {text!r}. Name each of the ports 1 and 2 once at most, like 1=THIS,2=THAT.")
        for port, value in values.items():
            named.setdefault(port, []).append(value)
    return named
