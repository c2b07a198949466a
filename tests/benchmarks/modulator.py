"""The modulator's true EVM and carrier on simulated circuits, beside what it states and beside inverting a spline."""

import warnings

import numpy as np
from scipy.interpolate import RectBivariateSpline

from sixport_daq import Characteristic, InputError, demodulate, modulate
from sixport_daq.sim import SimulatedBench, SimulatedModulator
from sixport_daq.sim.captures import received
from sixport_daq.sim.modulator import Transmission, impairments

SEEDS = range(12)


def link(bits, modulation, ofdm=None, seed=0, snr=35.0):
    """What the simulated receiver makes of these bits from the simulated modulator."""
    modulator, signal = SimulatedModulator(seed=seed), {"modulation": modulation, "symbol_rate": 1e6, "ofdm": ofdm}
    drive = modulate(bits=bits, characteristic=Characteristic(*modulator.measure()), oversampling=4, **signal)
    offsets = {"carrier_offset": 3e3, "clock_offset": 20e-6, "seed": seed}
    wave = Transmission(sent=modulator.output(drive.controls), rate=drive.rate, size=0.25, **offsets)
    volts = received(SimulatedBench(), wave, np.arange(0, wave.duration, 1 / 3e6), snr=snr)
    return demodulate(volts, rate=3e6, rolloff=0.35, training=None if ofdm else "standard", bits=bits, **signal)


def by_spline(controls, output, drive):
    """Newton's method on a bicubic spline through the points. It is given our scaling, and our answer to start from."""
    levels, found = np.unique(controls[:, 0]), drive.controls.copy()
    parts = [RectBivariateSpline(levels, levels, part.reshape(len(levels), -1)) for part in (output.real, output.imag)]
    for _ in range(8):
        miss = drive.output[:, None].view(float) - np.column_stack([part.ev(*found.T) for part in parts])
        jacobian = np.array([[part.ev(*found.T, dx=1), part.ev(*found.T, dy=1)] for part in parts]).transpose(2, 0, 1)
        found = (found + np.linalg.solve(jacobian, miss[..., None])[..., 0]).clip(levels[0], levels[-1])
    return found


def spread(values, form):
    return "{} ({} to {})".format(*(format(one, form) for one in np.quantile(values, [0.5, 0, 1])))


def main():
    warnings.simplefilter("ignore")
    print("| Loads | Grid | Noise | Refused | EVM (%) | By a spline (%) | EVM over stated | Carrier (dBc) | Stated |")
    for loads in ("diode", "transistor"):
        for levels, noise in ((25, 7e-4), (25, 5e-3), (11, 7e-4), (11, 1e-5)):
            rows = []
            for seed in SEEDS:
                modulator, bits = SimulatedModulator(loads, seed=seed), np.random.default_rng(seed).integers(0, 2, 4000)
                known = Characteristic(*(measured := modulator.measure(levels, noise)))
                try:
                    drive = modulate(bits=bits, characteristic=known, modulation="64qam", ofdm=64, oversampling=2)
                except InputError:
                    continue
                evm, carrier = impairments(drive.output, modulator.output(drive.controls))
                plain = impairments(drive.output, modulator.output(by_spline(*measured, drive)))[0]
                rows.append((100 * evm, 100 * plain, evm / drive.evm, carrier, drive.carrier))
            figures = map(spread, np.transpose(rows), (".2f", ".2f", ".2f", ".0f", ".0f"))
            print("", loads, levels, noise, len(SEEDS) - len(rows), *figures, "", sep=" | ")
    for modulation, ofdm in (("16qam", None), ("16qam", 64)):
        runs = [link(np.random.default_rng(seed).integers(0, 2, 100_000), modulation, ofdm, seed) for seed in range(3)]
        counts = [(run.summary()["bit_errors"], run.summary()["bits"]) for run in runs]
        print(f"{modulation}, OFDM {ofdm}: wrong and all bits {counts}, EVM {spread([r.evm for r in runs], '.2%')}")


if __name__ == "__main__":
    main()
