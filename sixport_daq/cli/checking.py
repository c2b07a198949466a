"""The command that takes a first look at a bench."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table
from sixport_daq.cli.inputs import open_bench
from sixport_daq.core.digits import significant
from sixport_daq.core.units import format_frequency, parse_frequency, with_prefix
from sixport_daq.files.trace import is_trace

if TYPE_CHECKING:
    from sixport_daq.loop.check import Check
    from sixport_daq.loop.engine import Engine

_USUAL_FREQUENCY = 2.4e9

Verbose = Annotated[
    bool, Option("--verbose", "-v", callback=o.wants_more, help="Show the instruments and their readings.")
]


def _by_detector(result: "Check") -> dict[str, dict[str, Any]]:
    from sixport_daq.core.readings import detector_names

    headroom = [max(1 - used, 0) if used and math.isfinite(used) else None for used in result.used]
    rows = zip(result.lit, result.dark, result.noise, headroom, strict=True)
    keys = ("reading", "dark", "noise", "headroom")
    return {
        name: dict(zip(keys, row, strict=True)) for name, row in zip(detector_names(len(headroom)), rows, strict=True)
    }


def _print_readings(result: "Check", unit: str) -> None:

    rows = [["", "reading", "dark", "noise", "headroom"]]
    for name, one in _by_detector(result).items():
        digits = {"reading": significant(one["reading"], one["noise"], 5), "dark": 2, "noise": 2}
        numbers = [with_prefix(one[key], unit, count) for key, count in digits.items()]
        rows.append([name, *numbers, "unknown" if one["headroom"] is None else f"{one['headroom']:.0%}"])
    print_table(rows)


def _next_step(engine: "Engine", bench: str, hertz: float) -> str:
    from sixport_daq.core.notes import as_typed

    bench = "bench.toml" if is_trace(bench) else as_typed(bench)
    if engine.own_plan:  # a simulated bench calibrates itself
        return f"sixport sweep --bench {bench}"
    where = "" if engine.rig.fixed_frequency() else f" --frequency {format_frequency(hertz).replace(' ', '')}"
    return f"sixport calibrate --bench {bench} --kit kit.toml{where} -o first.cal"


def _print_verdict(result: "Check", next_step: str) -> None:
    if result.problems:
        print("Not ready.", "\n".join(f"Problem: {text}" for text in result.problems))
    else:
        print(f"Ready. All {'four' if len(result.lit) == 4 else 'eight'} detectors respond. Next: {next_step}")
    for text in result.remarks:
        print(f"Note: {text}")


def check(
    bench: o.Bench = "bench.toml",
    frequency: o.CheckFrequency = None,
    level: o.Level = None,
    json: o.Json = False,
    verbose: Verbose = False,
) -> None:
    """Connect, take live readings, and say whether the bench is ready."""
    from sixport_daq.loop.check import check_bench
    from sixport_daq.reflectometer import engine_of

    with open_bench(bench, None, level) as meter:
        rig, unit = engine_of(meter).rig, meter.detectors.unit
        (low, high), described = meter.generator.frequency_range, rig.describe()
        hertz = parse_frequency(frequency) if frequency else min(max(_USUAL_FREQUENCY, low), high)
        result = check_bench(rig, hertz, meter.level)
        next_step = _next_step(engine_of(meter), bench, hertz)
    if json:
        verdict = {"version": 1, "passed": not result.problems, "problems": result.problems, "notes": result.remarks}
        setting = {"bench": described, "frequency": hertz, "level": meter.level, "unit": unit}
        print_json(verdict | setting | {"detectors": _by_detector(result)})
    else:
        _print_verdict(result, next_step)
    if verbose and not json:
        print(f"\nGenerator: {described['generator']}\nDetectors: {described['detectors']}")
        if rig.feed:
            print(f"Feed: {described['switch']}, in the states {', '.join(rig.feed.states)}; the first is shown")
        print(f"At {format_frequency(hertz)} and {meter.level:g} dBm:")
        _print_readings(result, unit)
    raise Exit(1 if result.problems else 0)
