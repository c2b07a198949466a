"""What `sweep`, `solve` and `plot` do with results: adjust, save, sum up and judge them."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from sixport_daq.cli.console import print_json, tell
from sixport_daq.core.arrays import Array
from sixport_daq.core.units import format_span, parse, with_prefix
from sixport_daq.files.results import csv_text
from sixport_daq.results.limits import Limits
from sixport_daq.results.sweep import Sweep
from sixport_daq.summaries.sweep import as_fields


@dataclass(frozen=True)
class Adjustment:
    port_extension: str | None
    deembed: str | None
    z0: str | None
    load: str | None = None

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep = sweep if self.load is None else sweep.select(self.load)
        sweep = sweep.extend_port(parse(self.port_extension, "s", bare=False)) if self.port_extension else sweep
        sweep = sweep.deembed(self.deembed) if self.deembed else sweep
        return sweep.renormalize(self.z0) if self.z0 else sweep

    def try_on(self, frequency: Array) -> None:
        """A mistake should show before the measurement, not after it."""
        blank = np.zeros(len(frequency))
        self(Sweep(frequency, blank + 0j, {}, blank, blank, blank, blank, blank))


def summary_text(summary: dict[str, Any]) -> str:
    span = format_span(summary["start"], summary["stop"])
    lines = [f"{summary['points']} point{'s' * (summary['points'] != 1)}, {span}"]
    if summary["uncertainty"]:
        lines[0] += f"; typical uncertainty of Γ {summary['uncertainty']:.2g}"
    if resonance := summary["resonance"]:
        where = with_prefix(resonance["frequency"], "Hz", 5)
        lines.append(f"Resonance at {where}, return loss {resonance['return_loss']:.1f} dB")
        if resonance["bandwidth"]:
            low, high = (with_prefix(resonance[edge], "Hz", 5) for edge in ("low", "high"))
            lines[-1] += f"; 10 dB bandwidth {with_prefix(resonance['bandwidth'], 'Hz', 3)} ({low} to {high})"
    if summary["flagged"]:
        counts = ", ".join(f"{count} {name}" for name, count in summary["flags"].items())
        lines.append(f"{summary['flagged']} points are flagged as doubtful: {counts}")
    return "\n".join(lines)


def deliver(sweep: Sweep, output: str | None, limits: Limits | None, as_json: bool, header: bool = True) -> bool:
    """Returns whether the limits hold."""
    if output:
        sweep.save(output)
    elif not as_json:
        sys.stdout.writelines(csv_text(sweep, header))
    verdict = limits.check(sweep) if limits else None
    summary = sweep.summary()
    lines = [summary_text(summary)]
    if verdict is not None:
        marginal = f", {verdict.marginal} points by less than their uncertainty" if verdict.marginal else ""
        lines += (
            [f"Limits: PASS{marginal}"] if verdict else [f"Limits: FAIL: {failure}" for failure in verdict.failures]
        )
    if as_json:
        judged = None if verdict is None else vars(verdict) | {"passed": verdict.passed}
        head = {"version": 1, "file": output, "summary": summary, "limits": judged, "metadata": sweep.metadata}
        print_json(head | {"points": as_fields(sweep)})
    print("\n".join(lines), file=sys.stdout if output and not as_json else sys.stderr, flush=True)
    if output:
        tell(f"Saved {output}")
    return verdict is None or verdict.passed
