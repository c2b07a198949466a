"""A user's script, for strict mypy alone: no result has to be narrowed, with one port or two."""

import sixport_daq as daq


def worst(sweep: daq.Sweep) -> float:
    return float(sweep.vswr.max())


def loss(sweep: daq.TwoPortSweep) -> float:
    return float(sweep.s21.insertion_loss.min())


def use(meter: daq.Reflectometer, calibration: daq.Calibration) -> None:
    swept, solved = meter.sweep(), daq.solve("readings.csv", calibration)
    print(worst(swept), loss(swept), worst(solved), loss(solved), solved.gamma, solved.s11.gamma)
    print(meter.measure("2.4 GHz").gamma, swept[0].s21.value, [point.s for point in meter.iter_sweep()])
