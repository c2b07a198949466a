"""A first look at a dual bench: the usual check in each state of the feed, and whether the states differ."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sixport_daq.core.laws import law_class
from sixport_daq.loop.check import SATURATED, Check, check_bench
from sixport_daq.loop.rig import Rig

_ALIKE = 0.03  # in a detector's share; through a thru, a turn of the feed's phase by 15° or so changes it that much


def check_dual_bench(rig: Rig, frequency: float, level: float) -> Check:
    """The readings are those of the first state, and the headroom is the least of all."""
    assert rig.feed
    checks = {state: check_bench(rig, frequency, level) for state in rig.feed.each_state()}
    first, used = next(iter(checks.values())), np.max([check.used for check in checks.values()], axis=0)
    always = [text for text in first.problems if all(text in check.problems for check in checks.values())]
    problems, remarks = list(always), list(max(checks.values(), key=lambda check: check.used.max()).remarks)
    for state, check in checks.items():
        # A detector that is silent in one state only has been nulled, and that is no fault.
        if check.flagged or not (check.used < SATURATED).all():
            problems += [f"in the state {state!r}, {text}" for text in check.problems if text not in always]
    shares = {state: law_class(rig.detectors.law).shares(check.lit.reshape(2, -1)) for state, check in checks.items()}
    alike = [(a, b) for a, b in combinations(shares, 2) if np.abs(shares[a] - shares[b]).max() < _ALIKE]
    if alike and not problems:
        pairs = "; ".join(f"{a!r} and {b!r}" for a, b in alike)
        which = "all the feed's states" if len(alike) == len([*combinations(shares, 2)]) else f"the states {pairs}"
        remarks.append(
            f"{which} read much alike. They do so unless the two ports are joined: check again with a thru, and if "
            "they still do, check the feed's switch."
        )
    return replace(first, used=used, problems=problems, remarks=remarks)
