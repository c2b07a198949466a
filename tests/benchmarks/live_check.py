"""What the settings from `sixport check` gain on an emulated bench with a 20 ms filter, hum and crosstalk.

Run it as `python -m tests.benchmarks.live_check [DETECTOR [SEED...]]`; it waits in real time. There each bench
calibrates itself. Without `live`, to be quick, it is calibrated from settled readings with no hum and a dummy read.
"""

import sys

import numpy as np

from sixport_daq import CalibrationRejected, calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import kit_readings, open_lab

FAULTS = {"video_time": 0.02, "hum": 5e-4, "crosstalk": 0.03}
BAND = np.linspace(2.3e9, 2.5e9, 3)


def errors(seed, detector="diode", live=False):
    """The RMS error of Γ: on the clean bench, with the faults, and with them and the settings."""
    clean, faulty = (SimulatedBench(detector=detector, seed=seed, effects=effects) for effects in (None, FAULTS))
    kit = simulated_kit()

    def error(lab):
        effects = {"crosstalk": physics_of(lab.bench).effects.crosstalk, "dummy_reads": 1}
        twin = SimulatedBench(detector=detector, seed=seed, effects=effects)
        given = None if live else calibrate(kit_readings(twin, kit, BAND), kit, detector=detector)
        with open_lab(lab, given) as meter:
            try:
                given or meter.calibrate(kit, frequencies=BAND)
            except CalibrationRejected:
                return np.inf
            gamma = [meter.sweep(frequencies=BAND).gamma for _ in range(8 if live else 3)]
        return float(np.sqrt(np.mean(np.abs(gamma - lab.bench.truth(BAND)) ** 2)))

    with EmulatedLab(clean) as good, EmulatedLab(faulty) as bad:
        before = error(good), error(bad)
        with open_lab(bad) as meter:
            for table, keys in meter.check().settings.items():
                bad.tables[table] |= keys
        return *before, error(bad)


if __name__ == "__main__":
    for seed in map(int, sys.argv[2:] or range(3)):
        print(seed, *(f"{error:.5f}" for error in errors(seed, *sys.argv[1:2], live=True)), flush=True)
