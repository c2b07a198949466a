"""The bench file's keys against hum and crosstalk reach each six-port's reader, and are stored."""

from contextlib import closing

import numpy as np
import pytest

from sixport_daq.benches.opening import load_bench
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab


def test_dark_readings_lose_their_hum(here, ports):
    bench = (SimulatedBench, SimulatedDualBench)[ports - 1](effects={"hum": 0.01, "mains": 60})
    with EmulatedLab(bench) as lab:
        for table in ("detectors", "detectors2")[:ports]:
            lab.tables[table] |= {"mains": "60 Hz", "dummy_read": True}
        (here / "bench.toml").write_text(lab.bench_file())
        with closing(load_bench("bench.toml").rig) as rig:
            stored = rig.describe()["detector_settings"]
            rig.detectors.trigger()
            assert np.array(rig.detectors.read()) == pytest.approx(physics_of(bench).offsets, abs=1e-4)
            assert list(rig.detectors.offers) == ["mains", "dummy_read"]
    for one in [stored] if ports == 1 else stored.values():
        assert (one["mains"], one["mains_periods"], one["dummy_read"]) == (60, 1, True)
