"""Results with levels and power: their files, their adjustments, their limits and their summaries."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, Limits, SixportWarning, distance
from sixport_daq.core.power import DB, power_columns, power_of
from sixport_daq.core.results import Points, Sample
from sixport_daq.files.monitor_log import MonitorLog
from sixport_daq.results.sweep import sweep_of
from sixport_daq.summaries.sweep import as_fields
from sixport_daq.summaries.words import summary_text
from tests.helpers import SAMPLES

FREQUENCY, LEVELS, U = np.array([2.40e9, 2.41e9, 2.42e9]), np.array([-20.0, -10.0, 0.0]), 0.001


def made_up(ports, size=(0.1, 0.3, 0.6), absolute=True):
    """|S11| has its `size` at each level, 10 dB are lost before the port, and S21 lags by 1 ns."""
    frequency, level = np.tile(FREQUENCY, 3), LEVELS.repeat(3)
    s = np.full((9, 2, 2), 0.2 + 0j)
    s[:, 0, 0], s[:, 1, 0] = np.repeat(size, 3) * np.exp(0.7j), 0.5 * np.exp(-2j * np.pi * frequency * 1e-9)
    covariance, zero = np.tile(U**2 * np.eye(2 * ports**2), (9, 1, 1)), np.zeros(9)
    power = power_of(level - 10, s[:, 0, 0], covariance[:, :2, :2], zero + (0.01 / DB) ** 2, np.zeros((9, 2)), absolute)
    columns = zero.astype(int), np.full(9, "limiter", dtype=object), zero, zero
    return sweep_of(Points(frequency, s[:, :ports, :ports], {"total": covariance}, *columns, level=level, power=power))


def reflection(sweep):
    return sweep if sweep.ports == 1 else sweep.s11


def same_power(one, other):
    np.testing.assert_allclose(power_columns(one.power), power_columns(other.power), rtol=1e-7, atol=3e-5)
    assert (one.power.absolute, one.level.tolist()) == (other.power.absolute, other.level.tolist())


@pytest.mark.parametrize("absolute", [True, False])
def test_a_table_is_read_back_whole_and_says_what_is_relative(ports, absolute, tmp_path):
    sweep, path = made_up(ports, (0.1, 0.6, 1.01), absolute), tmp_path / "a.csv"
    sweep.save(path)
    text = path.read_text(encoding="utf-8")
    assert f"# version: {4 if ports == 1 else 2}" in text
    assert ("level (dBm),incident power (dBm),u_incident (dB),absorbed power (dBm),u_absorbed (dB)" in text) == absolute
    assert ("relative" in summary_text(sweep.summary())) != absolute
    assert as_fields(sweep)["power"]["absolute"] == sweep.to_dataframe()["absolute_power"].all() == absolute
    same_power(type(sweep).read(path), sweep)

    header, *rows = (line for line in text.splitlines() if not line.startswith("#"))
    path.write_text("\n".join([header, *sorted(rows, key=lambda row: row.split(",")[:4])]))  # as a spreadsheet might
    back = type(sweep).read(path)
    same_power(back := back[np.lexsort((back.frequency, back.level))], sweep)
    assert back.s_matrix == pytest.approx(sweep.s_matrix)


def test_the_stored_sample_opens_whole(ports):
    sweep = made_up(ports)
    same_power(stored := type(sweep).read(SAMPLES / "4" / f"power-{ports}-port.csv"), sweep)
    assert stored.s_matrix == pytest.approx(sweep.s_matrix)


def test_results_without_power_keep_their_version(ports, tmp_path):
    replace(made_up(ports)[:3], level=None, power=None).save(path := tmp_path / "a.csv")
    assert f"# version: {2 if ports == 1 else 1}" in path.read_text() and "dBm" not in path.read_text()


def test_a_power_in_another_unit_is_not_taken_for_dbm(tmp_path):
    (path := tmp_path / "a.csv").write_text("frequency (Hz),re,im,incident power (mW)\n1e9,0.1,0,3\n")
    with pytest.warns(SixportWarning, match=r"power \(mW\). is left out"):
        assert type(made_up(1)).read(path).power is None


def test_a_monitors_log_has_the_power(ports, tmp_path):
    sweep, log = made_up(ports), MonitorLog(tmp_path / "log.csv", {}, displacement=False)
    for point in sweep:
        log.add(Sample(**vars(point), elapsed=0, unwrapped_phase=0, displacement=0))
    log.close()
    same_power(type(sweep).read(tmp_path / "log.csv"), sweep)


def test_an_absorbed_power_within_its_uncertainty_is_not_given(ports):
    sweep = made_up(ports, (0.99, 0.9995, 1.01))
    assert sweep.power.absorbed[0] == pytest.approx(-30 + 10 * np.log10(1 - 0.99**2))
    assert np.isnan([sweep.power.absorbed[3:], sweep.power.u_absorbed[3:]]).all()
    assert "No absorbed power is given at 6 points" in summary_text(sweep.summary())


def test_what_takes_one_level_refuses_several(ports, tmp_path):
    sweep, path = made_up(ports), tmp_path / f"a.s{ports}p"
    for use in (lambda: sweep.save(path), sweep.to_network, reflection(sweep).resonances, lambda: distance(sweep)):
        with pytest.raises(InputError, match=r"takes one level, and these results have 3.*select\(level=\)"):
            use()
    sweep.select(level="-10 dBm").save(path)
    assert abs(type(sweep).read(path).s_matrix[:, 0, 0]) == pytest.approx(0.3)
    with pytest.raises(InputError, match="-20 to 0 dBm"):
        sweep.select(level=10)


def test_a_held_power_is_one_trace(ports):
    held = made_up(ports)[[0, 4, 8]]
    assert "by_level" not in held.summary() and len(held.to_network()) == 3


def test_each_level_has_its_own_group_delay_and_port_2_no_power():
    sweep = made_up(2)
    assert sweep.s21.group_delay().delay == pytest.approx(1e-9)
    assert sweep.s22.power is None and sweep.s11.power is sweep.power


def test_power_moves_behind_a_fixture(ports, tmp_path):
    """By the waves: a' = S21 a / (1 - S22 Γ')."""
    rows = "".join(f"{hertz} 0.1 0 0 0.5 0 0.5 0.2 0.1\n" for hertz in FREQUENCY)
    (path := tmp_path / "pad.s2p").write_text("# Hz S RI R 50\n" + rows)
    sweep = made_up(ports, (0.1, 0.2, 0.6))
    with pytest.warns(SixportWarning, match="reversed"):  # the last is more than a passive device could return
        bare = sweep.deembed(path, 1)
    gamma = bare.s_matrix[:, 0, 0]
    assert bare.power.incident == pytest.approx(
        sweep.power.incident + 20 * np.log10(0.5 / abs(1 - (0.2 + 0.1j) * gamma))
    )
    assert bare.power.absorbed[:6] == pytest.approx(bare.power.incident[:6] + 10 * np.log10(1 - abs(gamma[:6]) ** 2))
    assert np.isnan(bare.power.absorbed[6:]).all()

    noise = U * np.random.default_rng(0).normal(size=(4000, 2)) @ [1, 1j]
    many = sweep[[3] * len(noise)]
    many.s_matrix[:, 0, 0] += noise
    scatter = np.std(DB * np.log(1 - abs(many.deembed(path, 1).s_matrix[:, 0, 0]) ** 2))
    assert 0.9 < bare.power.u_absorbed[3] / np.hypot(scatter, 0.01) < 1.6


def test_what_loses_nothing_leaves_the_absorbed_power(ports):
    sweep = made_up(ports)
    same_power(sweep.extend_port("100 ps"), sweep)
    other = reflection(sweep).renormalize(75)
    assert other.power.absorbed == pytest.approx(sweep.power.absorbed)
    assert other.power.u_absorbed == pytest.approx(sweep.power.u_absorbed)
    assert other.power.incident + 10 * np.log10(1 - abs(other.gamma) ** 2) == pytest.approx(sweep.power.absorbed)


def test_limits_name_the_level_that_fails_and_need_each_covered(ports, tmp_path):
    (path := tmp_path / "l.toml").write_text('[[limit]]\nstart="2.4GHz"\nstop="2.42GHz"\nmin_return_loss="8dB"\n')
    [failure] = Limits.load(path).check(made_up(ports)).failures
    assert failure.startswith("at 0 dBm: ")
    with pytest.raises(InputError, match="does not cover"):
        Limits.load(path).check(made_up(ports)[:-1])


def test_the_summary_starts_with_the_change():
    lines = summary_text(made_up(1, (0.5, 0.1, 0.6)).summary()).splitlines()
    assert lines[0].startswith("Γ of 'limiter' changes with level, most by 0.5 from -10 to 0 dBm")
    assert "Level -10 dBm" in lines[2] and "(the best), incident -20.000 ± 0.010 dBm, absorbed -20.044" in lines[2]
    assert "does not change" in summary_text(made_up(1, (0.5, 0.501, 0.499)).summary()).splitlines()[0]
