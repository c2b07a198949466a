"""How often a batch's verdict is wrong for devices close to the limit: `python -m tests.benchmarks.batches`."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq import CalibrationRejected, Reflectometer, read_batch
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import Antenna, SimulatedBench

BENCHES, DEVICES, LIMIT, WITHIN = 5, 100, 12.0, 1.0  # the last two in dB
GRID = np.linspace(2.42e9, 2.46e9, 5)


def true_loss(antenna):
    return -20 * np.log10(np.abs(antenna(GRID)).max())


def near_the_limit(random):
    while abs(true_loss(antenna := Antenna(random.uniform(2.41e9, 2.47e9))) - LIMIT) > WITHIN:
        pass
    return antenna


def trial(detector, seed, folder):
    """Counts: wrong verdicts, undecided ones, wrong ones by the measured value alone, and void ones."""
    bench, random = SimulatedBench(detector=detector, seed=seed, effects="lab"), np.random.default_rng(seed)
    antennas = {f"A{number}": near_the_limit(random) for number in range(DEVICES)}
    (limits := folder / "limits.toml").write_text(
        f'[[limit]]\nstart = "2.42 GHz"\nstop = "2.46 GHz"\nmin_return_loss = "{LIMIT} dB"'
    )

    def connect(name):
        return name in antennas and bench.connect(antennas[name])

    void, lot = 0, folder / "lot"
    with Reflectometer(bench.generator, bench.detectors, level=-3, max_level=0) as meter:
        for attempt in range(5):
            meter.calibrate(simulated_kit(), frequencies=GRID)
            try:
                batch = meter.batch(
                    lot, limits, frequencies=GRID, serials=antennas, connect=connect, resume=attempt > 0
                )
                break
            except CalibrationRejected:
                void += (batch := read_batch(lot)).counts["VOID"]
    good = np.array([true_loss(antennas[one.serial]) >= LIMIT for one in batch.devices])
    verdict = np.array([one.verdict for one in batch.devices])
    by_value = np.array([one.measurements[-1].worst[0] >= LIMIT for one in batch.devices])
    wrong = verdict == np.where(good, "FAIL", "PASS")
    return wrong.sum(), (verdict == "UNDECIDED").sum(), (by_value != good).sum(), void, len(good)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("Detectors | Wrong | Undecided | Wrong by the value alone | Void on the way | Devices")
    for detector in ("diode", "log"):
        counts = []
        for seed in range(BENCHES):
            with TemporaryDirectory() as folder:
                counts.append(trial(detector, seed, Path(folder)))
        print(detector, *(f"{np.median(one):g} ({min(one)} to {max(one)})" for one in np.transpose(counts)), sep=" | ")
