"""A junction from each kind of source, against networks that are wired up here."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import InputError, Junction, SixportWarning
from sixport_daq.calibration.known.junction_files import read_junction
from sixport_daq.calibration.known.pair_files import pairs_named
from sixport_daq.core.designs import DESIGNS, connect
from sixport_daq.sim.junctions import junction
from tests.helpers import SAMPLES

RING = junction("ring", 3)
BAND = slice(190, 211, 4)
HERTZ, S = RING.frequency[BAND], RING.s[BAND]
ALL = list(combinations(range(6), 2))
NEEDED = ALL[:9]
pytestmark = pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")


def write(path, s, hertz=HERTZ):
    rows = (s.mT if s.shape[-1] == 2 else s).reshape(len(s), -1).copy().view(float)
    np.savetxt(path, np.column_stack([hertz, rows]), header="Hz S RI R 50")


def cut(pair, s=S):
    return s[:, pair][:, :, pair]


def write_pairs(pairs=ALL, network=cut):
    for pair in pairs:
        write(f"P{pair[0] + 1}P{pair[1] + 1}.s2p", network(pair))


def noted(given, text):
    return any(text in note for note in given.notes)


def test_pairs_give_the_whole_matrix_however_they_are_listed(here):
    write_pairs([pair[::-1] if sum(pair) % 2 else pair for pair in ALL])
    write("whole.s6p", S)
    for source in ("whole.s6p", here, "P*", list(here.glob("*.s2p"))):
        given = read_junction(source)
        assert (given.s, given.frequency, given.notes) == (pytest.approx(S), pytest.approx(HERTZ), ())
        assert given.s_uncertainty == pytest.approx(0.005)


def test_only_pairs_of_detectors_may_be_missing(here):
    write_pairs(NEEDED)
    given = read_junction(".")
    assert Junction.from_s_matrix(given.s).pairs == pytest.approx(Junction.from_s_matrix(S).pairs)
    assert (np.abs(given.s - S) < 2 * given.s_uncertainty).all()
    assert noted(given, "S34, S35")
    (here / "P2P5.s2p").unlink()
    with pytest.raises(InputError, match=r"2-5 \(dut to D5\)"):
        read_junction(".")


@pytest.mark.parametrize("copied", [0, 1])
def test_a_one_path_analyser(here, copied):
    write_pairs(NEEDED, lambda pair: np.stack([cut(pair)[:, :, 0], copied * cut(pair)[:, ::-1, 0]], axis=-1))
    given = read_junction(".")
    assert given.s[:, :2] == pytest.approx(S[:, :2])
    assert (given.s_uncertainty[2, 2] > 0.3, noted(given, "one way only")) == (True, True)


def test_other_grids_and_a_file_named_the_wrong_way_round(here):
    write_pairs(NEEDED)
    write("P1P4.s2p", cut((0, 3), RING.s[193:230:7]), RING.frequency[193:230:7])
    write("P1P3.s2p", cut((2, 0)))
    given = read_junction(".")
    assert given.s[:, :2] == pytest.approx(RING.resampler()(given.frequency)[:, :2], abs=1e-4)
    assert (given.frequency[0], given.frequency[-1]) == (RING.frequency[193], HERTZ[-1])
    assert noted(given, "other files': P1P3.s2p.")
    write("P1P4.s2p", cut((0, 3)), HERTZ / 1000)
    with pytest.raises(InputError, match=r"P1P4\.s2p .* share no frequency"):
        read_junction(".")


def terminated(loads):
    def network(pair):
        idle = {f"load{port}": np.full((len(S), 1, 1), loads[port]) for port in range(6) if port not in pair}
        nodes = [[(name, 1), ("ring", int(name[-1]) + 1)] for name in idle]
        return connect({"ring": S, **idle}, nodes, [("ring", port + 1) for port in pair])

    return network


def test_poor_terminations_widen_the_uncertainty_and_open_ports_get_a_warning(here):
    write_pairs(network=terminated(0.1 * np.exp(2j * np.pi * np.random.default_rng(0).random(6))))
    given = read_junction(".")
    assert 0.3 < np.sqrt(np.mean(np.abs((given.s - S) / given.s_uncertainty) ** 2) / 2) < 1.3
    write_pairs(network=terminated(np.full(6, 0.9)))
    with pytest.warns(SixportWarning) as caught:
        read_junction(".")
    assert "matched loads" in str(caught[0].message)


@pytest.mark.parametrize(
    "form",
    [
        "{a}{b}",
        "{a}-{b}",
        "S{a}{b}",
        "s{b}{a}",
        "p{a}top{b}",
        "Port {a} to Port {b} (2)",
        "ring2_2025-12-03_0{a}_0{b}_v1",
        "puertos {a} y {b}",
        "P{a}P{b}_14-{b}{a}-05",
    ],
)
def test_spellings_of_a_pair(form):
    paths = [Path(form.format(a=a + 1, b=b + 1) + ".S2P") for a, b in NEEDED]
    assert [pair[:2] for pair in pairs_named(paths)] == NEEDED


def test_names_by_role_and_names_that_do_not_tell():
    names = ["in-dut", "source_ref", "DUT to D5", "dutD6", "S13", "S31"]
    found = [pair[:2] for pair in pairs_named([Path(name) for name in names])]
    assert found == [(0, 1), (0, 3), (1, 4), (1, 5), (2, 0), (0, 2)]
    for name, message in [("1_3_5", "may mean the ports 1 and 3 or 3 and 5"), ("trace7", "does not tell")]:
        with pytest.raises(InputError, match=f"{name}.s2p: its name {message}"):
            pairs_named([Path("2-4.s2p"), Path(f"{name}.s2p")])


def test_the_order_of_the_ports(here):
    shuffled = cut([3, 0, 2, 5, 1, 4])
    write("x.s6p", shuffled)
    write_pairs(network=lambda pair: cut(pair, shuffled))
    for source, ports in [("x.s6p", "Ref; generator; P3; det 6; test port; d5"), (".", "D4 in 3 6 load 5")]:
        assert read_junction(source, ports).s == pytest.approx(S)
    with pytest.warns(SixportWarning, match="two ways"):
        assert read_junction("x.s6p", "4,1,3,6,2,5").s == pytest.approx(S)
    with pytest.raises(InputError, match="D4 is missing, D3 is named more than once"):
        read_junction("x.s6p", "source,dut,D3,D3,D5,D6")


def test_a_wrong_order_is_caught_and_a_working_one_named(here):
    write("x.s6p", cut([0, 1, 3, 2, 4, 5]))
    with pytest.warns(SixportWarning, match="than D3 does.*'source,dut,D4,D3,D5,D6' would work"):
        read_junction("x.s6p")
    write("x.s6p", cut([1, 0, 2, 3, 4, 5]))
    with pytest.warns(SixportWarning, match="'dut,source,D3,D4,D5,D6' would work"):
        read_junction("x.s6p")
    write("x.s6p", cut([2, 1, 0, 5, 4, 3], junction("engen").s[BAND]))
    with pytest.warns(SixportWarning, match="D4 sees"):
        read_junction("x.s6p")
    write("x.s6p", cut([3, 1, 2, 0, 4, 5]))
    with pytest.raises(InputError, match=r"next to nothing.*'D4,dut,D3,source,D5,D6' would work"):
        read_junction("x.s6p")
    write("x.s6p", np.tile(np.full((6, 6), 1 / 3) - np.eye(6), (len(HERTZ), 1, 1)).astype(complex))
    with pytest.raises(InputError, match=r"at no frequency\. No other order"):
        read_junction("x.s6p")


def test_probes_on_a_line_need_no_reference(here):
    s, turns = np.zeros((1, 6, 6), dtype=complex), np.exp(1j * np.radians([10, 52, 100, 145]))
    s[0, 0, 1], s[0, 0, 2:], s[0, 1, 2:] = 0.98, 0.08 / turns, 0.08 * turns
    write("x.s6p", s + s.mT, [1e8])
    assert read_junction("x.s6p").s == pytest.approx(s + s.mT)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_is_nominal_and_covers_its_builds(name):
    given = read_junction(name.upper())
    assert np.abs(given.s[:, 3, 1]).max() < 1e-9  # nothing leaks from the DUT to D4
    assert 0.02 < np.abs(junction(name).s - given.s).max() < 2 * given.s_uncertainty.min()
    assert noted(given, "phase of Γ means little") and given.plane_uncertainty > 1


def test_a_design_at_another_centre():
    given = read_junction("ring@0.915 GHz")
    q = Junction.from_s_matrix(given.s[given.frequency == 915e6]).q_points[0]
    assert np.sort(np.abs(np.angle(q / np.roll(q, 1), deg=True))) == pytest.approx([120] * 3, abs=3)


def test_stored_q_points_and_constants():
    given, gamma = read_junction(SAMPLES / "1" / "q-points.toml"), 0.3 - 0.5j
    powers = Junction(given.pairs[0]).powers(gamma)
    assert powers[3] / powers[1] == pytest.approx(0.2 * abs(gamma + 2.1) ** 2 / abs(1 + gamma / 20j) ** 2)
    assert (given.frequency.tolist(), given.pair_uncertainty, given.notes) == ([915e6], 0.03, ())
    typed = read_junction(SAMPLES / "1" / "junction.toml")
    again = read_junction(Junction(typed.pairs[0]))
    assert Junction(again.pairs).q_points[0] == pytest.approx(2 * np.exp(1j * np.radians([300, 60, 180])))
    assert (again.frequency, again.pair_uncertainty, typed.pair_uncertainty) == (None, 0.05, 0.02)


def test_q_points_without_scales_are_less_sure(here):
    (here / "q.toml").write_text('q3 = 2\nq5 = "2<120"\nq6 = "2<240"')
    given = read_junction("q.toml")
    assert (given.pair_uncertainty, noted(given, "no scales")) == (0.3, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("q3 = 2\nq5 = 2\nq6 = 2", "too few different q-points"),
        ('q3 = 2\nq5 = "2j"\nq6 = -2\nscale3 = 1', "scale5: this key is missing"),
        ('q3 = "2 at 5"', "line 1: q3: '2 at 5' is not a complex number"),
        ("q3 = 2\nA = 1", "both constants and q-points"),
        ("", "no constants"),
    ],
)
def test_bad_typed_files(here, text, message):
    (here / "q.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_junction("q.toml")


@pytest.mark.parametrize(
    ("source", "ports", "message"),
    [
        ("rnig", None, "Did you mean 'ring'"),
        ("ring@915", None, "has no unit"),
        ("ring", "dut,source,3,4,5,6", "applies to .s6p and .s2p"),
        ("*.s2p", None, "no file matches"),
        (".", None, "folder has no .s2p"),
        ("x.s4p", None, "4-port"),
        (["a.s6p", "12.s2p"], None, "only if all are .s2p"),
        (Junction(np.ones((3, 4, 2))), None, "shape"),
    ],
)
def test_bad_sources(here, source, ports, message):
    with pytest.raises(InputError, match=message):
        read_junction(source, ports)
