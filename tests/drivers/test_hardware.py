"""`pytest --bench FILE`: a smoke test for real instruments, at the bench file's own level and for a moment only."""

import sys

import pytest

from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import ROOT, running, sixport


def test_smoke(request):
    if not (bench := request.config.getoption("--bench")):
        pytest.skip("no real instruments were named with --bench FILE")
    run = sixport("check", "--bench", request.config.invocation_params.dir / bench, typed="\n" * 5)
    assert run.status == 0, run.out + run.err
    assert "All four detectors respond" in run.out


def test_the_smoke_test_itself_on_the_emulator(bench, tmp_path):
    with EmulatedLab(bench) as lab:
        (tmp_path / "bench.toml").write_text(lab.bench_file())
        with running(
            "--bench",
            tmp_path / "bench.toml",
            "-c",
            "pyproject.toml",
            "--override-ini=testpaths=tests/drivers/test_hardware.py",  # collecting all the others takes seconds
            command=[sys.executable, "-m", "pytest"],
            cwd=ROOT,
        ) as process:
            assert "1 passed" in process.communicate(timeout=200)[0]
