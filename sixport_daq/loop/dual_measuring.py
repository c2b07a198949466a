"""Measuring a two-port: a sweep in each state of the feed, and then all of them solved together."""

from itertools import zip_longest

from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import MAX_ROWS, check_name
from sixport_daq.loop.averaging import Averaging
from sixport_daq.loop.calibrating import connecting
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.measuring import SweepPlan
from sixport_daq.loop.plan import describe_grid, frequency_grid, settable, whole_number, with_midpoints
from sixport_daq.loop.routine import Connect, Progress, connect_by_hand
from sixport_daq.results.solving import solved_two_port
from sixport_daq.results.two_port_sweep import TwoPortSweep
from sixport_daq.results.verification import KnownDevice, Verification


def measure_two_port(engine: Engine, plan: SweepPlan, progress: Progress | None = None) -> TwoPortSweep:
    rig, feed, grid, name, averages = engine.rig, engine.rig.feed, plan.grid, plan.name, plan.averaging.count
    assert feed
    if plan.averaging.target is not None:
        raise InputError(
            "a dual six-port knows a point's uncertainty only after the feed's last state, so it cannot read until "
            "a target is met. Give a number of averages instead."
        )
    grid = settable(rig, grid)
    total = len(feed.states) * len(grid)
    whole_number(total * averages, "points times states times averages", MAX_ROWS)
    check_name(name)
    calibration = engine.ready_for(plan.grid)
    if unknown := [state for state in feed.states if state not in calibration.readings.state]:
        raise InputError(
            f"the calibration was made without the feed's state {unknown[0]!r}. Name the states as they were then, or "
            "calibrate again."
        )
    settings = describe_grid(grid) | {"name": name, "level": engine.level, "averages": averages}
    settings["calibration"] = calibration.identifier
    with engine.recording(plan.record, plan.resume, settings) as recording, rig.switching_off():
        for before, state in enumerate(feed.each_state()):
            done = recording.measured(name, state)
            left = [frequency for frequency in grid.tolist() if frequency not in done]
            if left and rig.generator.switchable:  # RF is off for the move anyway
                recording.add(rig.dark(name, left[0], averages))
            for count, (frequency, then) in enumerate(zip_longest(left, left[1:]), len(done) + 1):
                recording.add(rig.read(name, frequency, engine.level, averages, then))
                if progress:
                    progress(before * len(grid) + count, total)
        recording.finish()
    return solved_two_port(recording.readings(), calibration)


def measure_known_two_port(
    engine: Engine, known: KnownDevice, between: bool, connect: Connect | None, progress: Progress | None
) -> Verification:
    grid, fixed = engine.required_calibration().frequency, engine.rig.fixed_frequency()
    grid = frequency_grid(None, None, 0, frequencies=[fixed] if fixed else with_midpoints(grid) if between else grid)
    expected = known.expected(grid)
    engine.ready_for(grid)
    with connecting(engine.rig, engine.handler, known.kit, grid, connect, {known.name: expected}) as attach:
        if attach is not connect_by_hand:
            attach(known.name)
        return known.judge(measure_two_port(engine, SweepPlan(grid, Averaging(1), known.name), progress))
