"""Waiting for a moment without overshooting it."""

import time

_OVERSHOOT = 3e-4  # of a sleep; at a few milliseconds for each point, that would be a tenth of a sweep


def wait_until(moment: float) -> None:
    """`moment` is on `time.perf_counter`."""
    if (left := moment - time.perf_counter()) > _OVERSHOOT:
        time.sleep(left - _OVERSHOOT)
    while time.perf_counter() < moment:
        pass
