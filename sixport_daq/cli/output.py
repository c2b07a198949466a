"""What `sweep`, `solve` and `plot` do with results: adjust, save, sum up and judge them."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sixport_daq.cli.console import print_json, tell
from sixport_daq.core.arrays import Array
from sixport_daq.core.by_port import by_port
from sixport_daq.core.errors import InputError
from sixport_daq.core.media import nominal_ohms
from sixport_daq.core.units import parse
from sixport_daq.files.results import check_result_path, csv_text
from sixport_daq.results.adjusting import extension, in_guide
from sixport_daq.results.limits import LimitResult, Limits, mask_of
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.summaries.sweep import as_fields
from sixport_daq.summaries.words import summary_text


def fixtures(deembed: str | None) -> list[str]:
    """The files that --deembed names."""
    return [file for [file] in by_port(deembed or ()).values()]


@dataclass(frozen=True)
class Adjustment:
    port_extension: str | None
    deembed: str | None
    z0: str | None
    load: str | None = None
    level: str | None = None
    cutoff: str | None = None

    def __call__(self, sweep: NPortSweep) -> NPortSweep:
        delays, files = by_port(self.port_extension or ()), by_port(self.deembed or ())
        if sweep.ports == 1 and 2 in {*delays, *files}:
            raise InputError("these results have no port 2. Give the extension or the fixture without '2='.")
        sweep = sweep if self.load is None else sweep.select(self.load)
        sweep = sweep if self.level is None else sweep.select(level=parse(self.level, "dBm", bare=False))
        sweep = in_guide(sweep, self.cutoff)
        for port, [text] in delays.items():
            sweep = sweep.extend_port(extension(text, sweep.cutoff, bare=False), port)
        for port, [file] in files.items():
            sweep = sweep.deembed(file, port)
        return sweep.renormalize(self.z0) if self.z0 else sweep

    def try_on(self, frequency: Array, dual: bool = False, cutoff: float = 0.0) -> None:
        """A mistake should show before the measurement, not after it."""
        blank, ports = np.zeros(len(frequency)), 2 if dual else 1
        s = np.zeros((len(blank), ports, ports), dtype=complex)
        self(in_guide(NPortSweep(frequency, s, {}, blank, blank, blank, blank), cutoff))


def check_output(output: str | None, limits: Limits | None, dual: bool, levels: int = 1) -> None:
    """Whether the file and the limits suit that kind of result, before there is one."""
    if output:
        check_result_path(output, 2 if dual else 1)
        if levels > 1 and Path(output).suffix.lower() != ".csv":
            raise InputError(f"{output}: a Touchstone file takes one level, not {levels}. End the name in .csv.")
    if limits and not dual:
        mask_of(limits).check_one_port()


def verdict_lines(verdict: LimitResult) -> list[str]:
    marginal = f", {verdict.marginal} points by less than their uncertainty" if verdict.marginal else ""
    return [f"Limits: PASS{marginal}"] if verdict else [f"Limits: FAIL: {failure}" for failure in verdict.failures]


def write_output(
    sweep: NPortSweep, output: str | None, limits: Limits | None, as_json: bool, header: bool = True
) -> bool:
    """Returns whether the limits hold."""
    if output:
        sweep.save(output)
    elif not as_json:
        sys.stdout.writelines(csv_text(sweep, header))
    verdict = limits.check(sweep) if limits else None
    summary = sweep.summary()
    lines = [summary_text(summary), *(map(str, sweep) if sweep.ports == 1 and len(sweep) == 1 else ())]
    lines += [nominal_ohms(sweep.z0)] if sweep.cutoff else [f"Referred to {sweep.z0:g} Ω"] * (sweep.z0 != 50)
    lines += [] if verdict is None else verdict_lines(verdict)
    if as_json:
        judged = None if verdict is None else vars(verdict) | {"passed": verdict.passed}
        head = {"version": 1, "file": output, "summary": summary, "limits": judged, "metadata": sweep.metadata}
        print_json(head | {"z0": sweep.z0, "points": as_fields(sweep)})
    print("\n".join(lines), file=sys.stdout if output and not as_json else sys.stderr, flush=True)
    if output:
        lost = sweep.power and sweep.power.absolute and Path(output).suffix.lower() != ".csv"
        tell(f"Saved {output}" + (", without the power, which only .csv holds" if lost else ""))
    return verdict is None or verdict.passed
