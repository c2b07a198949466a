"""Two calibrations or results of a bench that has stayed still, or has moved in a known way."""

import json
import warnings
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, calibrate, compare, solve
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core import tangent
from tests.benchmarks.history import moved
from tests.benchmarks.refresh import Moving
from tests.helpers import sixport

BAND = np.array([2.3e9, 2.5e9])
BENCHES = {
    "ring": (1, "diode", None),
    "engen": (1, "log", None),
    "li-bosisio": (1, "power", "lab"),
    "correlator": (1, "power", None),
}
DUAL = "dual"


@cache
def bench_of(name):
    ports, detector, preset = BENCHES.get(name, (2, "power", None))
    return Moving(ports, detector, 7, preset, BAND, "ring" if name == DUAL else name)


@cache
def calibrated(name, what="nothing", place=0):
    """Where nothing moves, each `place` is another calibration."""
    with warnings.catch_warnings(action="ignore"):
        return moved(bench_of(name), what, place * (what != "nothing"))


def changed(calibration, **members):
    record = record_of(calibration)
    return Calibration(replace(record, correction=replace(record.correction, **members)))


def test_a_still_bench_shows_no_change_in_19_of_20():
    each = [
        [calibrated(name, "nothing", n) for n in range(count)]
        for name, count in zip(BENCHES, (2, 2, 5, 5), strict=True)
    ]
    pairs = [pair for own in each for pair in combinations(own, 2)]
    found = [compare(*pair) for pair in pairs]
    assert len(found) == 22
    assert sum(one.changed for one in found) <= 1
    assert all(one.difference.min() > 0 for one in found)
    assert np.median([(one.difference / one.allowed).max() for one in found]) > 0.2  # so the allowance is not idle


@pytest.mark.parametrize(
    ("name", "what", "place", "cause"),
    [
        ("ring", "gain", 1, ("gain", "D4", 0.02)),
        ("engen", "voltage", 2, ("voltage gain", "D5", 0.02)),
        ("li-bosisio", "gain", 3, ("gain", "D6", 0.02)),
        ("correlator", "gain", 2, ("gain", "D5", 0.02)),
        (DUAL, "gain", 6, ("gain", "port2 D5", 0.02)),
        ("li-bosisio", "length", 0, ("length", "", 1e-3)),
        (DUAL, "length", 0, ("length", "port 1", 1e-3)),
    ],
)
def test_it_names_what_moved_and_by_how_much(name, what, place, cause):
    found = compare(calibrated(name, "nothing", 0), calibrated(name, what, place))
    assert found.changed
    assert [(one.kind, one.where, pytest.approx(one.size, rel=0.1)) for one in found.causes] == [cause]


def test_two_causes_are_told_apart():
    found = compare(calibrated("li-bosisio", "gain", 3), calibrated("li-bosisio", "length", 0))
    assert {one.kind: one.size for one in found.causes} == pytest.approx({"gain": -0.02, "length": 1e-3}, rel=0.1)
    assert np.allclose(found.difference, 0.08, rtol=0.2)  # 2 β L, times the RMS of |Γ| over the chart


def test_an_offset_is_named_but_moves_no_result():
    first, bench = calibrated("ring", "nothing", 0), bench_of("ring")
    readings = calibrated("ring", "nothing", 1).readings
    second = calibrate(replace(readings, values=readings.values + 2e-3 * np.eye(4)[2]), bench.kit, detector="diode")
    found = compare(first, second)
    assert not found.changed
    assert "the offset of D5 by +2 mV" in str(found)


def test_a_junction_whose_q_points_moved_is_no_gain_or_cable():
    second = calibrated("ring", "nothing", 1)
    step = 0.02 * np.random.default_rng(0).standard_normal((len(BAND), tangent.SIZE))
    found = compare(calibrated("ring", "nothing", 0), changed(second, pairs=tangent.moved(second.junction.pairs, step)))
    assert [(one.kind, pytest.approx(one.size, rel=0.4)) for one in found.causes] == [("junction", 0.02)]


def test_a_feed_that_moved_is_named():
    first = calibrated(DUAL, "nothing", 0)
    feed = record_of(first).correction.feed
    second = changed(first, feed=replace(feed, constants=feed.constants * [1, 1, np.exp(0.03j)]))
    assert [one.kind for one in compare(first, second).causes] == ["feed"]


def test_a_shared_kits_errors_cancel_unless_a_serial_number_differs():
    def with_short(calibration, serial):
        record = record_of(calibration)
        short = record.kit.standards["short"].model_copy(update={"serial": serial})
        return Calibration(replace(record, kit=replace(record.kit, standards={**record.kit.standards, "short": short})))

    first, second = (with_short(calibrated("li-bosisio", "nothing", n), "A1") for n in range(2))
    shared, apart = compare(first, second), compare(first, with_short(second, "B2"))
    assert (apart.allowed > 1.5 * shared.allowed).all()
    assert np.array_equal(apart.allowed, compare(first, second, same_kit=False).allowed)


def measured(name, what="nothing", cal=0):
    calibration, bench = calibrated(name, "nothing", cal), bench_of(name)
    bench.move(what)
    return solve(bench.read({"dut": bench.devices["device 1"]}), calibration)


@pytest.mark.parametrize("name", ["ring", "li-bosisio", DUAL])
def test_results(name):
    first = measured(name)
    assert sum(compare(measured(name), measured(name)).changed for _ in range(5)) == 0
    found = compare(first, measured(name, "cable"))
    assert [(one.kind, pytest.approx(one.size, rel=0.1)) for one in found.causes] == [("length", 1e-3)]
    weaker = compare(first, replace(first, s_matrix=0.9 * first.s_matrix))
    assert weaker.changed
    assert not weaker.causes


def test_results_of_one_calibration_are_judged_more_finely():
    first, same, other = (measured("li-bosisio", cal=cal) for cal in (0, 0, 1))
    assert compare(first, same).allowed.mean() < 0.7 * compare(first, other).allowed.mean()


def test_the_command_line(here):
    for file, key in {"a": ("nothing", 0), "b": ("nothing", 1), "c": ("gain", 3)}.items():
        calibrated("li-bosisio", *key).save(f"{file}.cal")
    assert (run := sixport("compare", "a.cal", "b.cal")).status == 0
    assert run.out.startswith("NO CHANGE")
    run = sixport("compare", "a.cal", "c.cal", "--json", "--plot", "moved.svg")
    assert (run.status, json.loads(run.out)["causes"][0]["where"]) == (1, "D6")
    assert "the gain of D6" in (here / "moved.svg").read_text(encoding="utf-8")

    measured("ring").save("a.csv")
    rows = (f"{point.frequency} {point.gamma.real} {point.gamma.imag}\n" for point in measured("ring"))
    (here / "b.s1p").write_text("# Hz S RI R 50\n" + "".join(rows))
    assert "the second states no uncertainty" in sixport("compare", "a.csv", "b.s1p").err
    assert sixport("compare", "a.csv", "b.s1p", "--uncertainty", 0.002).status == 0
    for arguments, words in {
        ("a.cal",): "a.cal is no folder",
        ("a.cal", "a.csv"): "two of a kind",
        ("a.cal", "b.cal", "--device", "x"): "--device goes with a folder",
        ("a.cal", "b.cal", "--uncertainty", "0.1"): "their own uncertainty",
        (".", "--other-kit"): "--other-kit goes with two",
    }.items():
        assert (run := sixport("compare", *arguments)).status == 2
        assert words in run.err


def test_what_cannot_be_compared_is_refused():
    sweep = measured("ring")
    for pair, words in [
        ((calibrated("ring", "nothing", 0), calibrated(DUAL, "nothing", 0)), "two ports"),
        ((calibrated("ring", "nothing", 0), calibrated("correlator", "nothing", 0)), "readings in V"),
        ((sweep, measured(DUAL)), "two ports"),
        ((sweep[:1], sweep[1:]), "no point in common"),
        ((sweep, sweep[[0, 0]]), "more than once"),
        ((sweep, sweep.renormalize(75)), "75 Ω"),
    ]:
        with pytest.raises(InputError, match=words):
            compare(*pair)
