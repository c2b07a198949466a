"""How the error of an amplifier's gain depends on the pad behind it, and how much of its output a detector gets."""

import numpy as np

from sixport_daq import calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.nonlinear import Amplifier
from tests.benches import read_kit, read_loads

AT, GAIN, NET = np.array([2.45e9]), 30, (-20, -10, 0, 10, 20)
BENCHES, CONNECTIONS = 5, 6


def main():
    for junction in ("ring", "engen", "li-bosisio"):
        physics = physics_of(SimulatedDualBench(junction))
        waves = physics.with_bursts(np.zeros((8, 1)), AT[0], np.zeros((2, 2)), physics.now.position, np.array(1.0))
        print(f"{junction}: a detector gets up to {20 * np.log10(waves.max()):.1f} dB of what enters a test port")
    kit, errors, flagged = simulated_kit(dual=True), {net: [] for net in NET}, {net: [] for net in NET}
    for seed in range(BENCHES):
        bench = SimulatedDualBench(seed=seed, effects={"preset": "lab", "standards_error": 0, "outliers": 0})
        calibration = calibrate(read_kit(bench, kit, AT, levels=(3, 0, -5, -10, -15, -20)), kit)
        for net in NET:
            linear = Amplifier(gain=GAIN, compression=60, pad=GAIN - net)
            sweep = solve(read_loads(bench, dict.fromkeys(map(str, range(CONNECTIONS)), linear), AT, (0,)), calibration)
            errors[net] += list(20 * np.log10(abs(sweep.s[:, 1, 0] / linear(AT)[0, 1, 0])))
            flagged[net] += map(bool, sweep.flags)
    for net in NET:
        print(f"{net:+} dB: {np.sqrt(np.mean(np.square(errors[net]))):.3f} dB RMS, {np.mean(flagged[net]):.0%} flagged")


if __name__ == "__main__":
    main()
