"""Matching networks, held against scikit-rf's cascades and the textbook's figures."""

import csv
import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import skrf

from sixport_daq import InputError, Reflectometer, SixportWarning, match
from sixport_daq.core.flags import Flag
from sixport_daq.sim import Antenna, SimulatedBench
from tests.helpers import ROOT, sixport
from tests.networks import built, cascaded, drawn_values, reflection, resonator, sweep_of

GRID = np.linspace(0.8e9, 1.2e9, 201)
LOAD = sweep_of(GRID, resonator(GRID))
E24 = (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91)
EXACT = {"tolerance": 0, "length_tolerance": 0}


def at_one(ohms, frequency=1e9, **options):
    return match(([frequency], [reflection(ohms)]), **options)


def by_kinds(found):
    return {tuple(part.kind for part in network.parts): network for network in found.networks}


def table_of(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    return lines[:2], list(csv.DictReader(line for line in lines if line[0] != "#"))


def test_the_values_are_those_of_a_worked_example():
    """200 - j100 Ω to 100 Ω at 500 MHz: b = (-1 ± √6) / 5, and then x = ±√1.5."""
    found = by_kinds(match(sweep_of(500e6, reflection(200 - 100j, 100), z0=100.0)))
    for kinds, values in {
        ("shunt C", "series L"): (0.923e-12, 38.98e-9),
        ("shunt L", "series C"): (46.14e-9, 2.599e-12),
    }.items():
        assert [part.exact for part in found[kinds].parts] == pytest.approx(values, rel=1e-3, abs=0)


@pytest.mark.parametrize(("ohms", "count"), [(10 + 5j, 2), (200 - 90j, 2), (20 + 60j, 4), (15 - 70j, 4)])
def test_every_exact_network_is_listed_best_first(ohms, count):
    networks = at_one(ohms, goal=60).networks
    pairs = [network.parts for network in networks if len(network.parts) == 2]
    assert (
        sorted(parts[1].kind for parts in pairs if parts[0].kind == "line") == ["open stub"] * 2 + ["shorted stub"] * 2
    )
    assert len({str(parts) for parts in pairs}) == count + 4
    for parts in pairs:
        assert cascaded(parts, np.array([1e9]), reflection(ohms), [part.exact for part in parts]) > 100
    worst = [network.worst_return_loss for network in networks if not network.impractical]
    assert worst == sorted(worst, reverse=True)


@pytest.mark.parametrize("band", [(0.951e9, 0.951e9), (0.98e9, 1.03e9)], ids=["between points", "band"])
@pytest.mark.parametrize(
    "real", [{}, {"z0": 75.0, "speed": 0.66, "inductor_q": 30, "capacitor_q": 150}], ids=["50", "75"]
)
def test_each_network_gives_in_scikit_rf_what_was_promised(band, real):
    def load(frequency):
        return resonator(frequency, delay=0.1e-9, z0=real.get("z0", 50))

    qualities = {key: value for key, value in real.items() if key.endswith("_q")}
    sweep = sweep_of(GRID, load(GRID), z0=real.get("z0", 50.0))
    found, frequency = (
        match(sweep, band, goal=8, velocity_factor=real.get("speed", 1), **qualities),
        np.linspace(*band, 51),
    )
    assert len(found.networks) >= 6
    for network in found.networks:
        given = cascaded(network.parts, frequency, load(frequency), **real).min()
        assert 10 ** (-given / 20) == pytest.approx(10 ** (-network.return_loss / 20), abs=2e-4)
        if network.return_loss > 8:
            across = np.linspace(network.low, network.high, 30)
            within = cascaded(network.parts, across, load(across), **real)
            assert within[[0, -1]] == pytest.approx(8, abs=0.01)
            assert within[1:-1].min() > 8
        s, gamma = built(network.parts, frequency, **real).s, load(frequency)
        taken = np.abs(s[:, 1, 0] / (1 - s[:, 1, 1] * gamma)) ** 2 * (1 - np.abs(gamma) ** 2)
        entering = 1 - 10 ** (-cascaded(network.parts, frequency, gamma, **real) / 10)
        assert network.loss == pytest.approx(10 * np.log10(entering / taken).max(), abs=0.002)
        for part in network.parts:
            if part.unit == "m":
                assert part.degrees == pytest.approx(
                    360 * part.value * np.mean(band) / 2.998e8 / real.get("speed", 1), 1e-3
                )
            else:
                assert round(float(f"{part.value:e}"[:5]) * 10, 6) in E24


@pytest.mark.parametrize("band", [(0.95e9, 0.95e9), (0.98e9, 1.02e9)])
def test_the_worst_case_holds_in_a_monte_carlo_and_is_nearly_reached(band):
    rng, covariance = np.random.default_rng(1), np.array([[1, 0.4], [0.4, 0.3]]) * 0.01**2
    errors = rng.normal(size=(3000, 2))
    inside, errors = np.hypot(*errors.T) < 2.448, errors @ np.linalg.cholesky(covariance).T @ [1, 1j]
    frequency = rng.uniform(2 * band[0] - band[1], 2 * band[1] - band[0], 3000).clip(*band)
    for network in match(sweep_of(GRID, LOAD.gamma, covariance), band).networks:
        builds = cascaded(
            network.parts, frequency, resonator(frequency) + errors, drawn_values(network.parts, rng, 3000)
        )
        assert network.worst_return_loss <= builds[inside].min() < network.worst_return_loss + 1


def test_the_worst_case_holds_for_the_true_antenna_of_a_measured_sweep(calibration):
    bench, rng = SimulatedBench(dut=(antenna := Antenna(resistance=14))), np.random.default_rng(2)
    with Reflectometer(bench.generator, bench.detectors, calibration) as meter:
        sweep = meter.sweep(2.4e9, 2.5e9, 21)
    frequency = rng.uniform(2.42e9, 2.47e9, 300)
    for network in match(sweep, ("2.42 GHz", "2.47 GHz"), **EXACT).networks:
        true = cascaded(network.parts, frequency, antenna(frequency)).min()
        assert network.worst_return_loss < min(true, network.return_loss) < network.worst_return_loss + 0.3


def test_no_pair_of_e24_values_is_better_and_rounding_each_alone_is_worse():
    ohms = 4 + 31j
    network = by_kinds(at_one(ohms, **EXACT))["shunt C", "series C"]
    stock = np.outer([1e-14, 1e-13, 1e-12], E24).ravel()
    pairs = np.array([*product(stock, stock)]).T
    every = cascaded(network.parts, np.full(pairs.shape[1], 1e9), reflection(ohms), [*pairs])
    alone = [stock[np.abs(np.log(stock / part.exact)).argmin()] for part in network.parts]
    assert network.return_loss == pytest.approx(every.max())
    assert network.return_loss > cascaded(network.parts, np.array([1e9]), reflection(ohms), alone) + 1


def test_a_band_is_matched_better_than_by_matching_its_middle():
    frequency = np.linspace(0.9e9, 1.1e9, 41)
    middle = max(cascaded(one.parts, frequency, resonator(frequency)).min() for one in match(LOAD, 1e9).networks)
    assert match(LOAD, (0.9e9, 1.1e9)).networks[0].return_loss > middle + 0.3


def test_a_file_without_uncertainty_has_its_noise_found_and_may_be_given_more():
    noise = np.random.default_rng(3).normal(size=(len(GRID), 2)) @ [0.01, 0.01j]
    noisy = (GRID, resonator(GRID, delay=5e-9) + noise)
    stated = match(sweep_of(*noisy, 1e-4 * np.eye(2)), 1e9, **EXACT).networks[0].worst_return_loss
    found = match(noisy, 1e9, **EXACT)
    assert found.networks[0].worst_return_loss == pytest.approx(stated, abs=2.5)
    assert "states no uncertainty" in found.notes[1]
    assert match(LOAD, 1e9, uncertainty=0.01 * 2**0.5, **EXACT).networks[0].worst_return_loss == pytest.approx(
        stated, abs=1
    )


def test_the_worst_case_allows_for_a_coarse_sweep():
    grid, at = np.linspace(0.7e9, 1.3e9, 13), np.array([1.02e9])
    with pytest.warns(SixportWarning, match="too coarse"):
        best = match(sweep_of(grid, resonator(grid, ohms=30, q=15), np.zeros((2, 2))), at[0], **EXACT).networks[0]
    assert best.worst_return_loss < cascaded(best.parts, at, resonator(at, ohms=30, q=15)) < best.return_loss - 5


@pytest.mark.parametrize(
    ("ohms", "options", "words", "passed"),
    [
        (50, {}, "Already matched", True),
        (60 + 5j, {}, "Network 1 would make that", True),
        (50 - 80j, {}, "One part is enough", True),
        (10, {}, "in air", True),
        (10, {"velocity_factor": 0.5}, "Without a stub", True),
        (10, {"goal": 40}, "tolerances cost most", False),
        (10, {"goal": 20, "uncertainty": 0.05}, "uncertainty costs most", False),
        (2 - 3000j, {}, "No network here keeps 10 dB", False),
    ],
)
def test_verdicts(ohms, options, words, passed):
    found = at_one(ohms, **options)
    assert words in found.verdict
    assert found.passed is bool(found) is passed


def test_losses_are_said_where_they_matter():
    assert "--inductor-q" in at_one(5 - 400j, 7e6).notes[-1]
    assert "--inductor-q" not in at_one(20, 7e6).notes[-1]
    lossy = at_one(5 - 400j, 7e6, inductor_q=50)
    assert "into heat" in lossy.notes[-1]
    assert sum(network.parts[0].kind == "line" for network in lossy.networks) == 4


def test_a_matched_load_gets_no_network_that_spoils_it():
    assert at_one(50).networks == ()


def test_impractical_values_are_named_and_come_last():
    networks = at_one(20 + 60j, 20e9).networks
    reasons = [network.impractical for network in networks]
    assert sorted(reasons, key=bool) == reasons
    assert not reasons[0]
    assert "too small" in reasons[-1]
    assert "self-resonance" in by_kinds(at_one(49 + 2j, 5e9, goal=60))["series C", "shunt L"].impractical


def test_bode_and_fano():
    found = match((GRID, resonator(GRID, q=60)), (0.9e9, 1.1e9))
    assert found.bode_fano == pytest.approx(-20 * np.log10(np.exp(-np.pi / (60 * 0.2))), rel=0.02)
    assert "too wide for this load" in found.verdict
    assert max(network.return_loss for network in found.networks) < found.bode_fano
    assert "too wide for two parts" in match(LOAD, (0.9e9, 1.1e9)).verdict
    assert np.isnan(match((GRID, resonator(GRID, q=0, delay=2e-9)), (0.9e9, 1.1e9)).bode_fano)


def test_a_waveguide_gets_shorted_stubs_of_its_own_wavelength():
    sweep = replace(sweep_of(10e9, 0.5j), metadata={"guide_cutoff": 6.557e9})
    networks = match(sweep).networks
    assert [network.parts[1].kind for network in networks] == ["shorted stub"] * 2
    assert all(cascaded(one.parts, sweep.frequency, 0.5j, cutoff=6.557e9) > 50 for one in networks)


def test_doubtful_points_are_said_only_where_they_count():
    flagged = sweep_of(GRID, LOAD.gamma, flags=Flag.SATURATED * (GRID == 1e9))
    with pytest.warns(SixportWarning, match=r"flagged points \(saturated\) at 1 GHz"):
        assert match(flagged, 1.003e9).flags == ("saturated",)
    beside = match(flagged, 1.02e9)
    assert beside.flags == ()
    assert "within the bandwidth are flagged" in " ".join(beside.notes)
    with pytest.warns(SixportWarning, match="no value at 1 GHz"):
        assert match((GRID, np.where(GRID == 1e9, np.nan, LOAD.gamma)), 1e9).impedance == pytest.approx(15, abs=0.01)
    with pytest.warns(SixportWarning, match="only 2 points"):
        match(LOAD[[90, 100]], 0.99e9)


@pytest.mark.parametrize(
    ("sweep", "frequency", "options", "words"),
    [
        (([1e9], [1.02]), None, {}, r"cannot be matched: \|Γ\| is 1.020 at 1 GHz"),
        (([1e9], [reflection(30j)]), None, {}, "takes no power"),
        (([1e9], [np.nan]), None, {}, "no point of the sweep has a value"),
        (([1e9, 1e9], [0.1, 0.2]), 1e9, {}, "each frequency once"),
        (LOAD, "2.4 GHz", {}, r"2.4 GHz is outside the sweep \(800 MHz to 1.2 GHz\)"),
        (LOAD, (1e9, 1.003e9), {}, "has 2 of its points"),
        (LOAD, (1.1e9, 1e9), {}, "lowest frequency and then"),
        (LOAD, None, {}, "--frequency"),
        (LOAD, 1e9, {"port": 2}, "no port 2"),
        (LOAD, 1e9, {"tolerance": 0.05}, "Write '5%' or '0.05%'"),
        (LOAD, 1e9, {"tolerance": "lots"}, "0 to 50 per cent"),
        (LOAD, 1e9, {"inductor_q": 0}, "Q must be"),
        (LOAD, 1e9, {"velocity_factor": 66}, "velocity factor"),
        (LOAD, 1e9, {"goal": 0}, "the goal"),
        (LOAD, 1e9, {"uncertainty": -1}, "uncertainty of Γ"),
    ],
)
def test_refusals(sweep, frequency, options, words):
    with pytest.raises(InputError, match=words):
        match(sweep, frequency, **options)


def test_the_command_matches_port_2_behind_a_cable_in_the_files_own_impedance(here):
    s = np.zeros((len(GRID), 2, 2), dtype=complex)
    s[:, 0, 0], s[:, 1, 1], s[:, 1, 0], s[:, 0, 1] = 0.01, resonator(GRID, delay=0.3e-9, z0=75), 0.1, 0.1
    skrf.Network(frequency=skrf.Frequency.from_f(GRID, unit="Hz"), s=s, z0=75).write_touchstone("pair.s2p")
    run = sixport("match", "pair.s2p", "--frequency", "1GHz", "--port", 2, "--port-extension", "300ps", "--json")
    found = json.loads(run.out)
    assert (run.status, found["z0"], found["impedance"]) == (0, 75, pytest.approx([15, 0], abs=1e-6))
    assert "extended by 300 ps" in found["notes"][0]
    assert "port 1 ends in 75 Ω" in found["notes"][-1]
    assert sixport("match", "pair.s2p", "--frequency", "1GHz").out.startswith("Already matched")


def test_the_command_prints_saves_and_draws(here):
    LOAD.save("load.csv")
    run = sixport("match", "load.csv", "--frequency", "1GHz", "-o", "parts.csv", "--plot", "match.svg", "-v")
    assert (run.status, run.out.split(",")[0]) == (0, "To match at 1 GHz")
    assert "plane of the calibration" in run.out
    assert (here / "match.svg").stat().st_size
    (head, rows), (old_head, old) = table_of(here / "parts.csv"), table_of(ROOT / "tests/samples/4/matching.csv")
    assert (head, [*rows[0]]) == (old_head, [*old[0]])
    for row, network in zip(rows[1:], match(LOAD, 1e9).networks, strict=True):
        assert str(network) in run.out
        assert float(row["value 2"]) == network.parts[1].value
    assert sixport("match", "load.csv", "--start", "0.9GHz", "--stop", "1.1GHz").status == 1
    for more, words in (
        (("--start", "1GHz"), "both --start and --stop"),
        (("--frequency", "1GHz", "-o", "load.csv"), "would be lost"),
        (("--frequency", "3GHz"), "outside load.csv"),
        (("--frequency", "1GHz", "--network", 2), "--plot"),
        (("--frequency", "1GHz", "--network", 20, "--plot", "x.png"), "no network 20"),
    ):
        run = sixport("match", "load.csv", *more)
        assert (run.status, words in run.err) == (2, True)


def test_the_drawn_path_leads_from_the_load_to_the_centre():
    from matplotlib.figure import Figure

    found, axes = match(LOAD, 0.95e9), Figure().subplots(1, 2)
    found.plot(ax=axes)
    lines = {line.get_label(): line.get_xydata() @ [1, 1j] for line in axes[0].lines}
    first, second = (lines[str(part)] for part in found.networks[0].parts)
    assert [first[0], second[0], second[-1]] == pytest.approx([resonator(0.95e9), first[-1], 0], abs=2e-3)
