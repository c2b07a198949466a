"""The simulator's electronics do what their circuits would, through the drivers and in the bulk reader."""

import time

import numpy as np
import pytest

from sixport_daq.config.simulator import Effects
from sixport_daq.core.errors import InputError
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.devices import reflection
from tests.benches import read_loads

HERTZ = np.array([2.3e9, 2.5e9])


def bench_with(ports, switch=False, **effects):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](seed=3, effects=effects, switch=switch)


def table(ports, effects, averages=1, **how):
    loads = {"device": reflection(("antenna", "attenuator")[ports - 1], ports)}
    return read_loads(bench_with(ports, **effects), loads, HERTZ, (-12, -3), averages, **how)


def rows(bench, count, level=-3):
    bench.generator.tune(2.4e9, level)
    bench.generator.set_output(True)
    return np.array([bench.detectors.read() for _ in range(count)])


def test_one_capacitor_meets_the_channels_in_their_order(ports):
    wiring = {"crosstalk": 0.2, "channel_order": ["D5", "D3", "D6", "D4"], "single_scan": True}
    clean, mixed, dummy = (table(ports, keys).values for keys in ({}, wiring, wiring | {"dummy_reads": 1}))
    for values, share in ((mixed, 0.2), (dummy, 0.04)):
        given, held = (one[:, -4:][:, [2, 0, 3, 1]].ravel() for one in (clean, values))
        assert held[1:] == pytest.approx((1 - share) * given[1:] + share * held[:-1], abs=2e-5)
    with pytest.raises(InputError, match="each detector once"):
        Effects.of({"channel_order": ["D3", "D3", "D5", "D6"]})


def test_a_slow_filter_keeps_a_share_of_the_row_before_unless_one_waits(ports):
    clean, slow, waited = (table(ports, {"video_time": t}, 2, wait=w) for t, w in ((0, 0), (0.02, 0), (0.02, 0.3)))
    assert np.diff(slow.time) == pytest.approx(0.05, abs=1e-5)
    kept = np.exp(-0.05 / 0.02)
    assert slow.values[1:] == pytest.approx((1 - kept) * clean.values[1:] + kept * slow.values[:-1], abs=6e-5)
    assert np.abs(slow.values - clean.values).max() > 1e-3
    assert waited.values == pytest.approx(clean.values, abs=2e-5)


def test_the_drivers_meet_the_filter_and_can_wait_for_it(ports):
    slow, patient = bench_with(ports, video_time=0.1), bench_with(ports, video_time=0.1)
    patient.generator.settling = 1.0
    clean, offsets = rows(bench_with(ports), 3), physics_of(slow).offsets
    risen = 1 - np.exp(-0.5 * ports * np.arange(1, 4))[:, None]
    assert rows(slow, 3) - offsets == pytest.approx(risen * (clean - offsets), abs=1e-4)
    assert rows(patient, 3) == pytest.approx(clean, abs=2e-5)


def test_a_slow_generator_stays_at_its_old_frequency(ports):
    clean, slow = (table(ports, {"frequency_settling": lag}, 2) for lag in (0, 0.07))
    stale = np.flatnonzero(np.abs(slow.values - clean.values).max(axis=1) > 1e-4)
    assert stale.tolist() == (np.flatnonzero(np.diff(clean.frequency)) + 1).tolist()


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_is_nearly_common_and_whole_periods_remove_it(ports, mains):
    clean = rows(bench_with(ports), 100)
    hum, half, whole = (
        rows(bench_with(ports, hum=1e-3, mains=mains, aperture=n / mains), 100) - clean for n in (0, 0.5, 1)
    )
    assert hum.std(axis=0) == pytest.approx(1e-3, rel=0.2)
    assert 0.97 < np.corrcoef(hum.T).min() < 0.9995
    assert whole.std() < 1e-5 < 4e-4 < half.std()
    assert (table(ports, {"hum": 1e-3}, 20).values - table(ports, {}, 20).values).std() == pytest.approx(1e-3, rel=0.2)


def test_bursts_add_power_to_a_device_and_never_to_a_standard(ports):
    clean, hit = (table(ports, {"bursts": share}, 50) for share in (0, 0.2))
    added = hit.values - clean.values
    assert added.min() > -2e-5
    assert [(added[part].max(axis=1) > 1e-4).mean() for part in (hit.dark, ~hit.dark)] == pytest.approx(
        [0.2] * 2, abs=0.1
    )
    assert (table(ports, {"bursts": 1}, standards=True).values == table(ports, {}).values).all()
    for wired, heard in (("standards", False), ("duts", True)):
        benches = [bench_with(ports, switch=True, bursts=share) for share in (0, 1)]
        for bench in benches:
            bench.switching["switch"].select(next(iter(bench.switching[wired].values())))
        assert ((rows(benches[1], 1) - rows(benches[0], 1)).max() > 1e-4) == heard


def test_single_conversions_follow_the_computers_clock(ports):
    bench = bench_with(ports, video_time=0.02, crosstalk=0.1)
    physics, last = physics_of(bench), 4 * ports - 1
    physics.real_time = True
    physics.change(frequency=2.4e9, on=True)
    goal = physics.signal(physics.now, ports - 1)
    rising = physics.convert([last] * 50, np.full(50, physics.changed + 0.02))[5:].mean() - physics.offsets[last]
    assert rising == pytest.approx((1 - np.exp(-1)) * goal[-1], rel=2e-3)
    turns = [last - 1] * 6 + [last] * 2
    left = physics.convert(turns, np.full(8, time.perf_counter() + 1))[-2:] - physics.offsets[last] - goal[-1]
    assert left == pytest.approx((goal[-2] - goal[-1]) * np.array([0.1, 0.01]), abs=2e-4)


def test_offsets_wander_on_each_channel_alone(ports):
    moved = rows(bench_with(ports, offset_wander=1e-3), 200) - rows(bench_with(ports), 200)
    assert 3e-4 < np.sqrt(np.mean(moved**2)) < 2e-3
    assert np.diff(moved, axis=0).std() < 0.5 * moved.std(axis=0).mean()


def test_an_rp2040_has_four_wide_codes(ports):
    physics = physics_of(bench_with(ports, adc_bits=12, adc_range=3.3, adc_wide_codes=9))
    ramp = np.linspace(0, 3.3, 82_000)[:, None] * np.ones(4 * ports)
    widths = np.bincount(np.rint(physics.digitised(ramp)[:, -1] * 4096 / 3.3).astype(int)) / 20
    assert np.flatnonzero(widths > 1.1).tolist() == [512, 1536, 2560, 3584]
    assert widths.max() == pytest.approx(10, rel=0.03)


def test_a_bare_diodes_match_moves_only_once_it_is_driven(ports):
    def moved(**keys):
        return np.abs(rows(bench_with(ports, match_shift=0.15, **keys), 1) / rows(bench_with(ports), 1) - 1).max()

    assert moved(match_level=10) < moved() / 10 > 0.001
