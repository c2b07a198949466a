"""TRL over random printed kits with loss, 45 to 55 Ω lines and scatter: python -m tests.benchmarks.trl [--runs N]"""

import warnings
from argparse import ArgumentParser
from typing import NamedTuple

import numpy as np

from sixport_daq import SixportError, solve
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.sim.bench import SimulatedDualBench
from tests.benches import random_two_ports, read_two_ports
from tests.benchmarks.timing import median_and_range
from tests.trl_kits import Board, by_scikit_rf, in_impedance

FREQUENCY = np.linspace(1.6e9, 3.4e9, 7)
BEYOND_THRU = np.array([100, 45, 160, 270]) * 1e-12  # a kit has the first two to four
DETECTORS = ("power", "diode", "power", "diode", "power", "log", "power")
TOLERANCE = 0.3  # Ω, to which the board's impedance is stated


class Outcome(NamedTuple):
    long_thru: bool
    stated_impedance: bool
    flagged: float
    rms: float
    uncertainty: float
    inside: np.ndarray
    from_peer: float
    peer_inside: np.ndarray
    peer_rms: float


def random_board(random, seed):
    thru = random.uniform(100e-12, 300e-12) * (seed % 2)
    board = Board((thru, *(thru + BEYOND_THRU[: 2 + seed % 3])), random.uniform(45, 55))
    board.dielectric, board.conductor = random.uniform(0.002, 0.02), random.uniform(0.002, 0.008)
    impedance, delay, launch = random.uniform(0, [0.01, 0.003, 15e-15])
    board.impedance_errors = {name: random.normal(0, impedance) for name in board.names}
    board.delay_errors = {name: random.normal(0, delay) for name in board.names}
    board.launches = {name: random.normal(0, launch, (2, 2)) * [50**2, 1] for name in [*board.names, "short"]}
    return board


def compared(points, other):
    """The RMS difference of the unflagged points, and which of their parameters hold `other` in their ellipse."""
    sound, error = points.flag_bits == 0, (points.s - other).mT.reshape(-1, 4)
    blocks = np.einsum("niaib->niab", points.covariance.reshape(-1, 4, 2, 4, 2))
    return np.sqrt(np.mean(np.abs(error[sound]) ** 2)), distance_squared(error, blocks)[sound] <= ELLIPSE_95**2


def trial(seed):
    """A refusal comes back as its message. Without a stated impedance, the truth is in that of the mean line."""
    random, detector = np.random.default_rng(seed), DETECTORS[seed % len(DETECTORS)]
    board, stated = random_board(random, seed), seed % 4 < 2
    delays, ohms = tuple(np.array(board.delays) * random.normal(1, 0.03)), random.normal(board.ohms, TOLERANCE)
    kit = board.kit(delays, **{"offset_z0": ohms, "offset_z0_uncertainty": TOLERANCE} if stated else {})
    bench, devices = SimulatedDualBench("ring", detector, seed=seed, states=5), random_two_ports(random, 6)
    try:
        calibration = board.calibrated(bench, FREQUENCY, kit, detector)
    except SixportError as refusal:
        return f"seed {seed}: {refusal}"
    points = solve(read_two_ports(bench, devices, FREQUENCY), calibration)
    truth = np.concatenate([device(FREQUENCY) for device in devices.values()])
    peer = by_scikit_rf(board, delays, devices, FREQUENCY)
    if stated:
        peer = in_impedance(peer, ohms, 50)
    else:
        errors = [board.impedance_errors[name] for name in board.names[not board.delays[0] :]]
        truth = in_impedance(truth, 50, np.tile(board.medium(FREQUENCY)[0], len(devices)) * (1 + np.mean(errors)))
    (rms, inside), (from_peer, peer_inside) = compared(points, truth), compared(points, peer)
    uncertainty = np.sqrt(np.trace(points.covariance[points.flag_bits == 0], axis1=1, axis2=2).mean() / 4)
    flagged, peer_rms = np.mean(points.flag_bits != 0), np.sqrt(np.mean(np.abs(peer - truth) ** 2))
    return Outcome(bool(delays[0]), stated, flagged, rms, uncertainty, inside, from_peer, peer_inside, peer_rms)


def report(trials):
    done = [one for one in trials if isinstance(one, Outcome)]
    print(
        "| Kits | RMS error | scikit-rf's | Stated | Inside | From scikit-rf | scikit-rf inside |\n" + "|---" * 7 + "|"
    )
    for title, some in {
        "Flush thru": [one for one in done if not one.long_thru],
        "Long thru": [one for one in done if one.long_thru],
        "Impedance stated": [one for one in done if one.stated_impedance],
        "Not stated": [one for one in done if not one.stated_impedance],
        "All": done,
    }.items():
        each = dict(zip(Outcome._fields, zip(*some, strict=True), strict=True))
        sizes = [median_and_range(each[name], ".3f") for name in ("rms", "peer_rms", "uncertainty", "from_peer")]
        inside, peer = (f"{np.concatenate(each[name]).mean():.1%}" for name in ("inside", "peer_inside"))
        print(f"| {' | '.join([title, *sizes[:3], inside, sizes[3], peer])} |")
    print(
        f"Refused: {len(trials) - len(done)} of {len(trials)}. Flagged: {np.mean([one.flagged for one in done]):.1%}."
    )
    print(*(one for one in trials if isinstance(one, str)), sep="\n")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=48, help="kits [48]")
    parser.add_argument("--first", type=int, default=200, help="seed of the first [200]")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    report([trial(seed) for seed in range(options.first, options.first + options.runs)])
