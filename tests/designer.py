"""What a designer would have measured of a simulated bench before any standard: its S-parameters and its curves."""

import numpy as np

from sixport_daq.sim.bench import physics_of


def write_s6p(path, bench, frequency, error=0.003, order=range(6), delay=0.0):
    """With an analyser's `error`. The file's port 2 lies `delay` before the plane of the bench's loads."""
    physics, order = physics_of(bench), list(order)
    s = np.array([physics.s_matrix(hertz) for hertz in frequency])
    s = s + error * (physics.random.normal(size=(6, 6, 2)) @ [1, 1j])
    back = np.exp(2j * np.pi * np.outer(frequency, np.eye(6)[1]) * delay)
    rows = (s * back[:, :, None] * back[:, None])[:, order][:, :, order].reshape(len(s), -1).copy().view(float)
    np.savetxt(path, np.column_stack([frequency, rows]), header="Hz S RI R 50")


def write_curves(path, bench, top=2):
    """From a source whose steps are right within 0.02 dB."""
    physics, dbm = physics_of(bench), np.arange(top - 40.0, top + 1, 2)
    watts = 1e-3 * 10 ** ((dbm[:, None] + physics.random.normal(0, 0.02, (len(dbm), 4))) / 10)
    heading = ",".join(["power (dBm)", *(f"D{n} ({bench.detectors.unit})" for n in range(3, 7))])
    values = physics.noisy(physics.response(watts))
    np.savetxt(path, np.column_stack([dbm, values]), delimiter=",", header=heading, comments="")
