"""Faults of cables that scikit-rf builds, against the truth. `python -m tests.benchmarks.cables` prints the figures."""

import warnings

import numpy as np
import skrf
from scipy import signal
from skrf.media import DefinedGammaZ0

from sixport_daq import faults

SPEED = 0.66 * 299_792_458
BANDS = {"1-1000 MHz": np.linspace(1e6, 1e9, 401), "2.2-2.7 GHz": np.linspace(2.2e9, 2.7e9, 201)}
RANGE = 39.6  # m, of both


def decibels(frequency, loss):
    """For each metre of a cable with `loss` at 1 GHz, of which a fifth is the dielectric's."""
    return loss * (0.8 * np.sqrt(frequency / 1e9) + 0.2 * frequency / 1e9)


def data_sheet(frequency, loss):
    return [f"{100 * decibels(f, loss):.4f} dB/100 m at {f} Hz" for f in np.quantile(frequency, [0.15, 0.85])]


def cable(frequency, parts, loss=0.0, z0=50, noise=0.0, seed=0, lag=False):
    """A Network, and each part's |ρ|. `parts` are (metres, what, value), and the last is the "end" and its ohms.

    A "step" is to a line of so many ohms; "series" and "shunt" are resistors; "C" is across the line, and "L" in it.
    With `lag`, the skin effect slows the wave as it does in a real cable.
    """
    band = skrf.Frequency.from_f(frequency, unit="Hz")
    gamma = decibels(frequency, loss) / 8.686 + 2j * np.pi * frequency / SPEED
    gamma += 1j * lag * 0.8 * loss * np.sqrt(frequency / 1e9) / 8.686
    port = DefinedGammaZ0(band, z0=z0, gamma=gamma)
    network, ohms, at, sizes = port.thru(), z0, 0, []
    for metres, what, value in parts:
        line = DefinedGammaZ0(band, z0=ohms, gamma=gamma)
        if what in ("end", "step"):
            rho = (value - ohms) / (value + ohms)
            part, ohms = (line.load(rho), ohms) if what == "end" else (None, value)
        else:
            make = {"series": line.resistor, "shunt": line.shunt_resistor, "C": line.shunt_capacitor}
            part = (make | {"L": line.inductor})[what](value)
            rho = part.s[:, 0, 0]
        network = network ** line.line(metres - at, "m")
        network, at = network if part is None else network**part, metres
        sizes.append(np.abs(rho).mean())
    network.s = network.s + noise * (np.random.default_rng(seed).normal(size=(len(band), 1, 1, 2)) @ [1, 1j])
    return network, sizes


def random_parts(random, frequency):
    """One to four faults of 0.02 to 0.4 and an end, five resolutions apart or more; and the kind of each."""
    count, ohms, parts, kinds = random.integers(1, 5), 50, [], []
    while np.diff(places := np.sort(random.uniform(0.5, 0.75 * RANGE, count + 1))).min() < 2.5 * SPEED / np.ptp(
        frequency
    ):
        pass
    for metres in places[:-1]:
        size, what = 10 ** random.uniform(-1.7, -0.4), random.choice(["step", "series", "shunt", "C", "L"])
        higher = what in ("series", "L") or (what == "step" and random.random() < 0.5)
        reactance = 2 * size / (2 * np.pi * frequency.mean())
        value = {
            "step": ohms * ((1 + size) / (1 - size)) ** (1 if higher else -1),
            "series": 2 * ohms * size / (1 - size),
            "shunt": ohms * (1 - size) / (2 * size),
            "C": reactance / ohms,
            "L": reactance * ohms,
        }[what]
        ohms = value if what == "step" else ohms
        parts, kinds = [*parts, (metres, what, value)], [*kinds, "high impedance" if higher else "low impedance"]
    end = random.integers(3)
    return [*parts, (places[-1], "end", (1e9, 0, ohms)[end])], kinds + [["open"], ["short"], []][end]


def by_peaks(network, loss):
    """What an analyser's time-domain view gives: peaks above 0.01 in a Kaiser window, with the loss made good."""
    weights = np.kaiser(len(network), 6)
    size = np.abs(np.fft.ifft(network.s[:, 0, 0] * weights, 16 * len(network), norm="forward")) / weights.sum()
    metres = np.linspace(0, RANGE, len(size), endpoint=False)
    made_good = size * 10 ** (metres * decibels(network.f, loss).mean() / 10)
    peaks = signal.find_peaks(np.where(size > 0.01 * size.max(), made_good, 0), 0.01)[0]
    return metres[peaks], made_good[peaks]


def campaign(frequency, cables, stated=True, noise=1e-3, lag=False, first=0):
    """Counts, and for the faults that were found: errors of distance and size, and each over its uncertainty."""
    counts = dict.fromkeys(["faults", "missed", "false", "wrong kind", "untold", "peaks missed", "peaks false"], 0)
    rows, near = [], SPEED / 2 / np.ptp(frequency)
    for seed in range(first, first + cables):
        random = np.random.default_rng(seed)
        (parts, kinds), loss = random_parts(random, frequency), random.uniform(0.02, 0.2)
        network, sizes = cable(frequency, parts, loss, noise=noise, seed=seed, lag=lag)
        with warnings.catch_warnings(action="ignore"):
            found = faults(network, 0.66, data_sheet(frequency, loss) if stated else None)
        true, (peaks, _) = np.array([part[0] for part in parts[: len(kinds)]]), by_peaks(network, loss)
        for name, places in (("", [fault.distance for fault in found]), ("peaks ", peaks)):
            hit = np.abs(np.subtract.outer(true, places)) < near
            counts[name + "missed"] += int((~hit.any(axis=1)).sum())
            counts[name + "false"] += int((~hit.any(axis=0)).sum())
        counts["faults"] += len(true)
        for metres, size, kind in zip(true, sizes, kinds, strict=False):
            for fault in (one for one in found if abs(one.distance - metres) < near):
                alike = {"open": "high impedance", "short": "low impedance"}.get(kind) if not stated else None
                counts["untold"] += fault.kind == "cannot tell"
                counts["wrong kind"] += fault.kind not in (kind, alike, "cannot tell")
                errors = np.abs([fault.distance - metres, fault.size - size])
                rows.append([*errors / [1, size], *errors / [fault.u_distance, fault.u_size]])
    return counts, np.array(rows)


if __name__ == "__main__":
    for name, frequency in BANDS.items():
        for stated in (True, False):
            counts, rows = campaign(frequency, 40, stated, lag=True)
            print(name, f"loss stated {stated}", counts)
            print(
                "  errors of distance and size: median", np.median(rows[:, :2], axis=0), "largest", rows[:, :2].max(0)
            )
            print("  within two uncertainties", (rows[:, 2:] < 2).mean(axis=0), flush=True)
