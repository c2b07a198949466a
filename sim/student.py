"""The files that a student would have of a simulated bench: its S-parameters, its curves, and pasted serial logs."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.sim.bench import LEVEL, SimulatedBench, physics_of
from sixport_daq.sim.devices import Reflection

FREQUENCY = 2.4e9
_EFFECTS = {
    "preset": "student",
    "second_harmonic": "-45 dBc",  # a low-pass filter follows the source
    "third_harmonic": "off",
    "cable": "off",  # the loads go straight on the junction's port 2
    "outliers": "off",
    "standards_error": 0.01,  # as the example kit states
}
_CORRELATOR = {"wander": "0.02 dB"}
_CURVE_SPAN = 28  # dB; below that, the diodes give less than two steps of the ADC
_LINES = 20  # in each log


def write_s6p(
    path: str | Path,
    bench: SimulatedBench,
    frequency: Array,
    error: float = 0.003,
    order: Iterable[int] = range(6),
    delay: float = 0.0,
) -> None:
    """With an analyser's `error`. The file's port 2 lies `delay` before the plane of the bench's loads."""
    physics, order = physics_of(bench), list(order)
    s = np.array([physics.s_matrix(hertz) for hertz in frequency])
    s = s + error * (physics.random.normal(size=(6, 6, 2)) @ [1, 1j])
    back = np.exp(2j * np.pi * np.outer(frequency, np.eye(6)[1]) * delay)
    rows = (s * back[:, :, None] * back[:, None])[:, order][:, :, order].reshape(len(s), -1).copy().view(float)
    np.savetxt(path, np.column_stack([frequency, rows]), header="Hz S RI R 50")


def write_curves(path: str | Path, bench: SimulatedBench, top: float = 2, span: float = 40) -> None:
    """Over `span` dB up to `top` dBm, from a source whose steps are right within 0.02 dB."""
    physics, dbm = physics_of(bench), np.arange(top - span, top + 1, 2.0)
    watts = 1e-3 * 10 ** ((dbm[:, None] + physics.random.normal(0, 0.02, (len(dbm), 4))) / 10)
    heading = ",".join(["power (dBm)", *(f"D{n} ({bench.detectors.unit})" for n in range(3, 7))])
    values = physics.noisy(physics.response(watts))
    np.savetxt(path, np.column_stack([dbm, values]), fmt="%.9g", delimiter=",", header=heading, comments="")


def _write_log(path: Path, bench: SimulatedBench) -> None:
    """D3..D6 in millivolts, with the time stamps of the Arduino IDE's Serial Monitor."""
    lines = []
    for line in range(_LINES):
        minutes, seconds = divmod(physics_of(bench).climate.elapsed + 0.2 * line, 60)
        millivolts = ",".join(f"{1e3 * volts:.1f}" for volts in bench.detectors.read())
        lines.append(f"14:{minutes:02.0f}:{seconds:06.3f} -> {millivolts}\n")
    path.write_text("".join(lines), encoding="utf-8")


def _drawer() -> dict[str, Reflection]:
    """The adapter and the open are not quite what the example kit takes them for."""

    def open_end(frequency: Array) -> Array:
        return np.exp(-2j * np.arctan(2 * np.pi * frequency * 55e-15 * 50))

    def adapter(frequency: Array) -> Array:
        return np.asarray(0.98 * np.exp(-4j * np.pi * frequency * 55e-12))  # there and back

    return {
        "short": lambda frequency: np.full(frequency.shape, -1 + 0j),
        "open": open_end,
        "load": lambda frequency: np.zeros(frequency.shape, dtype=complex),
        "adapter-short": lambda frequency: -adapter(frequency),
        "adapter-open": lambda frequency: open_end(frequency) * adapter(frequency),
    }


def write_files(folder: Path, seed: int = 0, correlator: bool = False) -> complex:
    """Returns the true Γ of the antenna."""
    if correlator:
        bench = SimulatedBench("correlator", seed=seed, effects=_EFFECTS | _CORRELATOR)
    else:
        bench = SimulatedBench(seed=seed, effects=_EFFECTS)
    write_s6p(folder / "junction.s6p", bench, FREQUENCY + np.linspace(-1e8, 1e8, 11))
    write_curves(folder / "curves.csv", bench, span=_CURVE_SPAN)
    bench.generator.tune(FREQUENCY, LEVEL)
    bench.generator.set_output(True)
    for name, standard in [*_drawer().items(), ("antenna", None)]:
        physics_of(bench).attach(standard)
        _write_log(folder / f"{name}.txt", bench)
    return complex(bench.truth(FREQUENCY)[0])
