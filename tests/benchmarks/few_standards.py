"""What each standard adds to a known junction and curves: python -m tests.benchmarks.few_standards"""

from contextlib import chdir
from itertools import product
from tempfile import TemporaryDirectory

from sixport_daq import calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.sim import SimulatedBench
from tests.benchmarks.timing import median_and_range
from tests.designer import write_curves, write_s6p
from tests.helpers import BAND, kit_readings, part_of, try_out

COUNTS, FREQUENCY = (0, 1, 3, 4, 5), BAND[::5]


def scores(detector, seed):
    bench, whole = SimulatedBench(detector=detector, seed=seed), simulated_kit()
    write_s6p("junction.s6p", bench, FREQUENCY)
    write_curves("curves.csv", bench)
    for count in COUNTS:
        kit = part_of(whole, *names_to_fit(whole)[:count]) if count else None
        readings = kit and kit_readings(bench, kit, FREQUENCY, [-3])
        yield try_out(bench, calibrate(readings, kit, junction="junction.s6p", curves="curves.csv"), loads=30)


def main():
    with TemporaryDirectory() as folder, chdir(folder):
        runs = [list(scores(*case)) for case in product(("diode", "log", "power"), range(5))]
    print("| Standards | Real error | Real over stated |\n|---|---|---|")
    for count, column in zip(COUNTS, zip(*runs, strict=True), strict=True):
        errors, ratios = [score.rms for score in column], [score.honesty for score in column]
        print(f"| {count} | {median_and_range(errors, '.4f')} | {median_and_range(ratios, '.1f')} |")


if __name__ == "__main__":
    main()
