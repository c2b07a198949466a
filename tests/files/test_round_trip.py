"""Any result survives being saved and read, also by way of a spreadsheet."""

import csv
import io
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import skrf
from hypothesis import given
from hypothesis import strategies as st

from sixport_daq import InputError, SixportWarning, Sweep, read_readings
from sixport_daq.core.results import BUDGET, subset
from tests.helpers import SAMPLES

TEXT = st.text(max_size=8) | st.sampled_from(["load,frequency (Hz),re,im", 'a, =b;"c', "x\n# z0: 1", "1,5", "#1"])
SPECIAL = ["format", "version", "z0", "load", "unit", "operations", "other_metadata", "gamma", "Who"]
KEYS = TEXT | st.sampled_from(SPECIAL)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)
POINT = st.tuples(
    st.complex_numbers(max_magnitude=1.1) | st.just(complex(np.nan, np.nan)),
    st.sampled_from([0, 1e-6, 0.03, np.nan]),
    st.integers(1, 4095) | st.just(0),
)


@st.composite
def sweeps(draw):
    gamma, size, flags = map(np.array, zip((0.2, 0.01, 0), *draw(st.lists(POINT, max_size=3)), strict=True))
    shape = size[:, None, None] ** 2 * [[2, -1], [-1, 1]]
    budget = dict.fromkeys(draw(st.sampled_from([BUDGET, BUDGET[:5], ["total"]])), shape)
    name = draw(TEXT.filter(lambda name: name == name.strip() and name.isprintable()))
    frequency, names = 1e9 + 0.125 * np.arange(len(gamma)), np.full(len(gamma), name, dtype=object)
    z0, metadata = draw(st.floats(1, 1000)), draw(st.dictionaries(KEYS, VALUES, max_size=4))
    return Sweep(frequency, gamma + 0j, budget, flags, names, size, size, np.ones((len(gamma), 4)), z0, metadata)


def resaved(text, separator, quoting=csv.QUOTE_MINIMAL):
    """Cut into cells at the commas, padded to a rectangle, and saved."""
    rows, saved = list(csv.reader(io.StringIO(text))), io.StringIO()
    width = max(map(len, rows))
    csv.writer(saved, delimiter=separator, quoting=quoting).writerows(row + [""] * (width - len(row)) for row in rows)
    return saved.getvalue()


@pytest.mark.parametrize("name", ["x.csv", "x.s1p"])
@pytest.mark.filterwarnings("ignore:.*points have no value")
@given(sweep=sweeps())
def test_any_result_comes_back(tmp_path_factory, name, sweep):
    sweep.save(path := tmp_path_factory.getbasetemp() / name)
    back, valued = Sweep.read(path), np.isfinite(sweep.gamma)
    assert (back.metadata, back.z0) == (sweep.metadata, pytest.approx(sweep.z0))
    assert (back.load.tolist(), back.frequency.tolist()) == (sweep.load.tolist(), sweep.frequency.tolist())
    assert back.gamma == pytest.approx(sweep.gamma, abs=1e-9, nan_ok=True)
    assert back.uncertainty[valued] == pytest.approx(sweep.uncertainty[valued], rel=1e-3, nan_ok=True)
    assert back.flags == [flags or ("no-value",) * (not has) for flags, has in zip(sweep.flags, valued, strict=True)]


@pytest.fixture
def sweep(here):
    return Sweep.read(SAMPLES / "1" / "results.csv").renormalize(75)


@pytest.mark.parametrize("name", ["x.csv", "x.s1p"])
def test_much_metadata_and_types_that_json_lacks(sweep, name):
    many = {f"key_{n}": n for n in range(300)} | {"long": "x" * 200_000}
    odd = {"day": date(2025, 3, 1), "file": Path("a"), "gains": np.arange(2), 7: np.float32(0.5), "gamma": 1j}
    replace(sweep, metadata=odd | many).save(name)
    as_text = {"day": "2025-03-01", "file": "a", "gains": [0, 1], "7": 0.5, "gamma": "1j"}
    assert Sweep.read(name).metadata == as_text | many


def test_no_metadata_upsets_scikit_rf(sweep):
    replace(sweep, metadata={"gamma": 1, "port impedance": 5, "port": "A"}).save("x.s1p")
    (network := skrf.Network()).read_touchstone("x.s1p")
    assert network == sweep.to_network()


def test_results_that_could_not_be_read_back_are_not_saved(sweep, here):
    with pytest.raises(InputError, match=r"Save them as \.csv"):
        replace(sweep, s_matrix=sweep.gamma * np.nan).save("x.s1p")
    with pytest.raises(InputError, match="no points"):
        subset(sweep, slice(0)).save("x.csv")
    sweep.metadata["itself"] = sweep.metadata
    with pytest.raises(InputError, match="contains itself"):
        sweep.save("x.csv")
    assert not list(here.iterdir())


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.filterwarnings("error")
def test_our_files_saved_again_by_a_spreadsheet(sweep, here, separator, quoting):
    sweep.save("x.csv")
    for source, name in ((here / "x.csv", "x.csv"), (SAMPLES / "1" / "readings.csv", "raw.csv")):
        (here / name).write_bytes(resaved(source.read_text(encoding="utf-8"), separator, quoting).encode())
    back, raw, clean = Sweep.read("x.csv"), read_readings("raw.csv"), read_readings(SAMPLES / "1" / "readings.csv")
    assert (back.z0, back.metadata, back.impedance) == (75, sweep.metadata, pytest.approx(sweep.impedance))
    assert (raw.metadata, raw.values.tolist()) == (clean.metadata, clean.values.tolist())


def test_the_reference_is_found_when_the_comments_are_gone(sweep, here):
    sweep.save("x.csv")
    rows = [line for line in (here / "x.csv").read_text(encoding="utf-8").splitlines(True) if line[0] != "#"]
    (here / "x.csv").write_text("".join(rows), encoding="utf-8")
    with pytest.warns(SixportWarning, match="referred to 75 Ω"):
        assert Sweep.read("x.csv").impedance == pytest.approx(sweep.impedance)


def test_a_z0_line_counts_alone_and_is_never_passed_over(here):
    rows = "\nload;frequency (Hz);re;im\na;1000;0,2;0\n"
    for line in ("# z0: 75", "# z0: 75,0;;;", "# z0: 75 ohm"):
        (here / "x.csv").write_text(line + rows)
        assert Sweep.read("x.csv").impedance == pytest.approx([112.5])
    (here / "x.csv").write_text("# z0: high" + rows)
    with pytest.raises(InputError, match="'# z0:' line is damaged"):
        Sweep.read("x.csv")


HEADER, ROW = "load,frequency (Hz),re,im", "a,1e9,0.2,0"


@pytest.mark.parametrize(
    "text",
    [
        *(f"{line}\n{HEADER}\n{ROW}" for line in ("# Z0: 75", "#z0 = 75 Ω", "# z0:,75.0,,", '"Z0:";"75"')),
        f"{HEADER}\n{ROW}\n# z0: 75.0,,,",
        f'{HEADER}\n"# z0: 75.0","","",""\n{ROW}',
        f"{HEADER},Z0 (ohm)\n{ROW},75",
    ],
)
def test_the_reference_counts_wherever_it_is_stated(here, text):
    (here / "x.csv").write_text(text, encoding="utf-8")
    assert Sweep.read("x.csv").impedance == pytest.approx([112.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"# z0: 50.0\n{HEADER}\n{ROW}\n# z0: 75.0\n{ROW}", "50 Ω in line 1 and 75 Ω in line 4"),
        (f"{HEADER},z0\n{ROW},50\n{ROW},75", "50 Ω in the column z0 and 75 Ω"),
        (f"{HEADER},z0\n{ROW},", "z0 needs a resistance"),
        (f"load,frequency (Hz),Re (Ω),Im (Ω)\n{ROW}", "Γ has no unit"),
        (f"load,frequency (Hz),Re(Z),Im(Z)\n{ROW}", "Γ has no unit"),
        (f"{HEADER}\na,-1e9,0,0", "line 2: the frequency is negative"),
    ],
)
def test_a_table_that_is_not_gamma_in_one_reference_is_refused(here, text, message):
    (here / "x.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        Sweep.read("x.csv")
