"""Calibrating a rig: what is planned and refused before RF goes on, and who connects the standards."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import kit_to_json, names_to_fit
from sixport_daq.calibration.request import Request
from sixport_daq.calibration.stages import check_plan, from_standards
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import Readings
from sixport_daq.loop.averaging import Averaging
from sixport_daq.loop.benches import Handler, attach_standard
from sixport_daq.loop.dual_standards import attach_two_port
from sixport_daq.loop.plan import check_size, describe_grid, whole_number
from sixport_daq.loop.ports import choose_port, hand_standards, port_of, port_of_kit
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.routine import Connect, connect_by_hand
from sixport_daq.sim.bench import bench_of
from sixport_daq.sim.dual.bench import dual_bench_of
from sixport_daq.sim.emulators.control import LocalHandler

_MOST_LEVELS = 1000
_REFRESH_STANDARDS = 3  # short, open and load


@dataclass(frozen=True, eq=False)
class CalibrationPlan:
    """What to measure, and how to fit it."""

    kit: Kit
    grid: Array
    levels: list[float]
    averages: int = 1
    request: Request = field(default_factory=Request.of)
    dut: str | None = None  # on a switch: the DUT whose connector is the reference plane
    by_hand: bool = False  # even those standards whose names the switch has

    def standards(self, rig: Rig) -> list[str]:
        """The names to measure. A plan that is too large, or that no fit could use, is refused."""
        whole_number(len(self.levels), "the number of levels", _MOST_LEVELS)
        averages = Averaging(self.averages).count
        if rig.feed:
            states = tuple(rig.feed.states)
            count = len(names_to_fit(self.kit, self.request.exclude, dual=True))
            check_size(count, len(self.grid), len(self.levels), averages, len(states))
            return check_plan(self.kit, self.grid, rig.detectors.law, rig.detectors.unit, self.request, states)
        count = _REFRESH_STANDARDS if self.request.refresh else len(names_to_fit(self.kit, self.request.exclude))
        check_size(count, len(self.grid), len(self.levels), averages)
        return check_plan(self.kit, self.grid, rig.detectors.law, rig.detectors.unit, self.request)

    def hand_standards(self, rig: Rig) -> list[str]:
        return list(self.kit.standards) if self.by_hand else hand_standards(rig.board, self.kit)

    def choose_port(self, rig: Rig) -> str | None:
        """The DUT that the calibration will be for, if it is for any one."""
        if rig.feed or not (board := rig.board):
            if self.dut:
                raise InputError(f"{self.dut!r} would be a DUT on a switch, and this bench has none. Leave it out.")
            return None
        earlier = port_of(board, Calibration(self.request.refresh)) if self.request.refresh else None
        wanted = choose_port(board, self.dut, earlier, "the calibration to refresh")
        chosen = choose_port(board, wanted, port_of_kit(board, self.kit), "the kit")
        return board.port if set(self.hand_standards(rig)) & set(names_to_fit(self.kit)) else chosen

    def settings(self) -> dict[str, Any]:
        """What a recording must agree with to be resumed."""
        fingerprint = hashlib.sha256(json.dumps(kit_to_json(self.kit), sort_keys=True).encode()).hexdigest()[:12]
        averages = {"averages": int(self.averages)} if self.averages > 1 else {}
        return describe_grid(self.grid) | {"levels": self.levels, "kit": fingerprint} | averages

    def fit(self, readings: Readings) -> Calibration:
        return from_standards(readings, self.kit, self.request)


def by_hand(rig: Rig, names: list[str]) -> AbstractContextManager[None]:
    return rig.board.by_hand(names) if rig.board else nullcontext()


@contextmanager
def connecting(
    rig: Rig,
    handler: Handler | None,
    kit: Kit,
    grid: Array,
    connect: Connect | None,
    given: Mapping[str, Array] | None = None,
) -> Iterator[Connect]:
    """On a simulated or emulated bench a handler connects the standards. Elsewhere `connect` or the operator does.

    `given` has devices over `grid` that the handler takes in place of the kit's.
    """
    if handler is None and not connect and (simulator := bench_of(rig.generator) or dual_bench_of(rig.generator)):
        handler = LocalHandler(simulator)
    if handler is None:
        yield connect or connect_by_hand
        return

    attached = False

    def attach(name: str) -> object:
        nonlocal attached
        answer, attached = connect(name) if connect else None, True
        if given and name in given:
            handler.attach(grid, given[name])
        else:
            (attach_two_port if rig.feed else attach_standard)(handler, kit, name, grid)
        return answer

    try:
        yield attach
    finally:
        if attached:
            handler.release()
