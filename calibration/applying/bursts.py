"""Keeping a neighbour's bursts out of the mean, for one port and two, and saying how many there were.

The readings are first solved as they are. Only if that shows a symptom are they searched for bursts, and solved again.
What symptoms are left may be those of lone outliers.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.burst_evidence import HIT, BurstEvidence
from sixport_daq.calibration.applying.outliers import OUTLIERS, without_outliers
from sixport_daq.calibration.applying.repeats import number_points
from sixport_daq.core.arrays import Array, as_xy, outer
from sixport_daq.core.errors import warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import Points, as_columns

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import Correction

INTERFERENCE = "interference"  # the key of a result's metadata that has the `Counts`
Counts = Mapping[str, Mapping[str, int]]  # by load: its lit "readings", those "hit", "dark_hit", and points "flagged"
_Solve = Callable[[Readings, History | None], Points]
_SYMPTOMS = int(Flag.UNSTABLE | Flag.DISAGREE)
_DRIFTED = 0.05  # share of the points with a drift, from which that is a symptom too
_RESTLESS = 12.0  # standard deviations between a detector's least and greatest dark readings
_NAMED = 4  # loads in a warning


def shows_symptoms(points: Points) -> bool:
    drifted = np.count_nonzero(points.budget["drift"][:, 0, 0])
    return bool(drifted > _DRIFTED * len(points) or (points.flag_bits & _SYMPTOMS).any())


def _restless_dark(correction: "Correction", readings: Readings) -> bool:
    """Bursts with RF off pass for hum, which widens the uncertainty until it hides the other symptoms."""
    dark, law = readings.values[readings.dark], correction.laws[0]
    return bool(len(dark) and np.ptp(dark[:, 0]) > _RESTLESS * np.hypot(law.floor, law.hum))


def _robust(
    correction: "Correction", readings: Readings, history: History | None, solve: _Solve, plain: Points
) -> tuple[Points, Array]:
    """The `plain` points once more without their outliers, and the rows that they then come from."""
    if len(plain) == np.count_nonzero(~readings.dark):  # an outlier shows only among repeats
        return plain, np.arange(len(readings))
    rows, counts = without_outliers(correction, readings, history, plain.flag_bits & _SYMPTOMS != 0)
    if not counts:
        return plain, rows
    points = solve(readings[rows], history and history[rows])
    return replace(points, metadata=points.metadata | {OUTLIERS: counts}), rows


def without_bursts(correction: "Correction", readings: Readings, history: History | None, solve: _Solve) -> Points:
    """The points from all the readings stand unless a neighbour is proved, or some are outliers."""
    plain = solve(readings, history)
    if not (shows_symptoms(plain) or _restless_dark(correction, readings)):
        return plain
    dark, ports = readings.dark, correction.ports
    point = len(plain) + np.cumsum(~dark)  # which numbers the runs of dark rows
    point[~dark] = number_points(readings[~dark], correction.by_level)[0]

    def either_port(chosen: Array) -> Array:
        return np.asarray(chosen.reshape(ports, -1).any(axis=0))

    with np.errstate(all="ignore"):
        evidence = BurstEvidence(correction, readings, history, point)
        if not evidence.proves_a_neighbour():
            del evidence  # it is as large as the points
            return _robust(correction, readings, history, solve, plain)[0]
        # If the two ports' bursts leave a setting no row, it keeps them all.
        kept = np.tile(~either_port(evidence.hit), ports)
        kept |= (spoilt := evidence.count(kept) == 0)
        # The lowest repeats may be hit too. Their misfit shows that, unless most of them are calm.
        high = evidence.misfit > HIT
        doubtful = spoilt | (2 * evidence.count(kept & high) > evidence.count(kept))
        hidden = evidence.hidden(kept, doubtful)
    hit, flagged = either_port(evidence.hit | (doubtful & high)), either_port(doubtful) & ~dark
    # A log detector needs no dark readings, and in them even the faintest burst is large.
    rows = np.flatnonzero(either_port(kept) & (~dark | correction.laws[0].has_offset))
    rows = rows[np.argsort(point[rows], kind="stable")]  # so that the points keep their order
    marked, history = (
        replace(readings, flags=readings.flags | Flag.INTERFERENCE.value * flagged),
        history and history[rows],
    )
    points, sound = _robust(correction, marked[rows], history, solve, solve(marked[rows], history))
    if hidden.any():
        cleaner = solve(replace(marked, values=readings.values - hidden)[rows[sound]], history and history[sound])
        shift = np.nan_to_num(as_columns(points.s_matrix - cleaner.s_matrix))
        points.budget["model"] += outer(as_xy(shift).reshape(len(shift), -1))
    names, load = number_names(readings.load)
    tallies = {"readings": ~dark, "hit": hit & ~dark, "dark_hit": hit & dark}
    sums = {key: np.bincount(load, chosen) for key, chosen in tallies.items()}
    lost = Counter(points.load[points.flag_bits & Flag.INTERFERENCE != 0])
    counts = {
        str(name): {key: int(total[place]) for key, total in sums.items()} | {"flagged": lost[name]}
        for place, name in enumerate(names)
    }
    return replace(points, metadata=points.metadata | {INTERFERENCE: counts})


def added_counts(before: Counts, point: Counts) -> Counts:
    """With those of one more point of a live sweep. The points share their dark readings."""
    total = dict(before)
    for name, own in point.items():
        so_far = Counter(before.get(name, {}))
        total[name] = {key: count + so_far[key] * (key != "dark_hit") for key, count in own.items()}
    return total


def warn_of_bursts(counts: Counts) -> None:
    struck = {name: own for name, own in counts.items() if own["hit"] or own["dark_hit"]}
    if not struck:
        return
    total: Counter[str] = sum(map(Counter, counts.values()), Counter())
    worst = sorted(struck, key=lambda name: -struck[name]["hit"])
    loads = ", ".join(f"{name!r}" + f": {struck[name]['hit']}" * (len(counts) > 1) for name in worst[:_NAMED])
    loads += f", and {len(worst) - _NAMED} more loads" * (len(worst) > _NAMED)
    done = "They are left out of the mean."
    if total["flagged"]:
        done = (
            f"{total['flagged']} of the points had no clean reading, and are flagged `interference`: take more "
            "averages, as hit repeats are left out of the mean."
        )
    warn(
        f"interference: bursts from another transmitter hit {total['hit']} of {total['readings']} readings ({loads})"
        + f" and {total['dark_hit']} with RF off" * bool(total["dark_hit"])
        + f". {done} Switch off Wi-Fi, Bluetooth and phones nearby, shield the device, or raise the level."
    )
