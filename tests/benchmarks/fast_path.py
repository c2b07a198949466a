"""Speed and memory of the fast path. `python -m tests.benchmarks.fast_path` prints the figures."""

import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq import Readings, calibrate, solve, to_iq
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL, physics_of
from tests.benchmarks.timing import Figure, command_cost, interleaved, timed
from tests.helpers import kit_readings, random_gamma

FREQUENCY = 2.4e9


def samples(bench, gamma, frequency=FREQUENCY):
    """(samples, 4) readings of a bench with no harmonics."""
    physics = physics_of(bench)
    return physics.digitised(physics.noisy(physics.outputs(frequency, LEVEL, gamma[None], np.array(bench.temperature))))


def calibrated(detector, junction="ring", frequency=(FREQUENCY,)):
    bench, kit = SimulatedBench(junction, detector), simulated_kit()
    return bench, calibrate(kit_readings(bench, kit, np.array(frequency)), kit, detector=detector)


def speed(detector, count=200_000, rounds=3):
    """(median, least, most) of `to_iq`'s million samples a CPU second, and of how many times as long the others take.

    `solve` would average rows of one load, so each row is a load of its own. `rows` is its numerical core alone.
    """
    bench, calibration = calibrated(detector)
    values = samples(bench, random_gamma(np.random.default_rng(0), count))
    readings = Readings(np.arange(count).astype(str).astype(object), FREQUENCY, LEVEL, values, bench.detectors.unit)
    ways = (
        lambda: to_iq(values, calibration).iq,
        lambda: solve(readings, calibration).gamma,
        lambda: record_of(calibration).correction.one_port.rows(readings.frequency, values).gamma,
    )
    seconds = np.empty((rounds, len(ways)))
    for place in np.ndindex(seconds.shape):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            assert len(ways[place[1]]()) == count
        seconds[place] = time.process_time() - started
    fast, whole, core = seconds.T
    figures = {"rate": count / fast / 1e6, "solve": whole / fast, "rows": core / fast}
    return {name: tuple(np.quantile(figure, [0.5, 0, 1]).tolist()) for name, figure in figures.items()}


def on_a_correlator(_):
    def way(junction):
        bench, calibration = calibrated("diode", junction)
        values = samples(bench, gamma := random_gamma(np.random.default_rng(0), 300_000))
        assert np.median(np.abs(to_iq(values, calibration).iq - gamma)) < 0.005
        return lambda: timed(lambda: to_iq(values, calibration), time.process_time)

    ring, correlator = interleaved(7, way("ring"), way("correlator"))
    what = f"`to_iq` on a correlator, 300,000 samples ({np.median(correlator):.2f} s)"
    yield Figure(what, "A junction with a reference", correlator / ring, most=1.5)


def memory(counts=(1_000_000, 10_000_000)):
    """The peak of `sixport iq` in MB, from a .npy file of each length to SigMF."""
    bench, calibration = calibrated("diode")
    values, peaks = samples(bench, random_gamma(np.random.default_rng(0), 100_000)), {}
    with TemporaryDirectory() as name:
        calibration.save(Path(name, "bench.cal"))
        for count in counts:
            np.save(Path(name, "capture.npy"), np.resize(values.astype(np.float32), (count, 4)))
            command = ["iq", Path(name, "capture.npy"), "--rate", "1MHz", "--cal", Path(name, "bench.cal")]
            peaks[count] = command_cost(*command, "-o", Path(name, "iq.sigmf-meta"))[1]
            assert Path(name, "iq.sigmf-data").stat().st_size == 8 * count
    return peaks


if __name__ == "__main__":
    for detector in ("diode", "log", "power"):
        print(detector, *("{} {:.3g} ({:.3g} to {:.3g})".format(key, *three) for key, three in speed(detector).items()))
    print(*(f"{count:,} samples: {peak:.0f} MB" for count, peak in memory().items()), sep="\n")
