"""The command that checks a bench and its electronics."""

import math
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, tell
from sixport_daq.cli.inputs import check_output_path, check_plot_path, open_bench, refuse_options
from sixport_daq.core.digits import significant
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.files.storage import MEGABYTE, move_aside, read_text, write_text
from sixport_daq.files.trace import is_trace

if TYPE_CHECKING:
    from sixport_daq.loop.check import Check
    from sixport_daq.loop.checkup import BenchCheck
    from sixport_daq.loop.engine import Engine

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


def _print_verdict(result: "BenchCheck", detectors: int, next_step: str) -> None:
    poor = [one for one in result.verdicts if one.verdict == "poor"]
    if result.problems:
        print("Not ready.", "\n".join(f"Problem: {text}" for text in result.problems))
    else:
        but = f", but {len(poor)} of the checks below {'is' if len(poor) == 1 else 'are'} poor" * bool(poor)
        print(f"Ready. All {'four' if detectors == 4 else 'eight'} detectors respond{but}. Next: {next_step}")
    for text in result.notes:
        print(f"Note: {text}")
    print_table([[one.subject, one.verdict, one.found] for one in result.verdicts])
    for remedy in dict.fromkeys(one.remedy for one in poor if one.remedy):
        subjects = " and ".join(one.subject for one in poor if one.remedy == remedy)
        print(f"{subjects[0].upper()}{subjects[1:]}: {remedy}")
    for table, keys in result.settings.items():
        print(f"For [{table}]: {', '.join(f'{key} = {dumps(value)}' for key, value in keys.items())}")


def _write_bench(bench: str, output: str, result: "BenchCheck") -> None:
    from sixport_daq.files.toml_editing import with_keys

    if not result:
        tell(f"{output} is not written, as the bench is not ready.")
        return
    text = with_keys(read_text(bench, MEGABYTE), result.settings)
    if Path(output).is_file() and Path(output).read_bytes() != text.encode():
        tell(f"Kept the earlier {output} as {move_aside(output)}.")
    write_text(output, text)
    tell(f"Wrote {output}" + (". Calibrate anew with it." if result.settings else ", with no setting to change."))


def check(
    bench: o.Bench = "bench.toml",
    frequency: o.CheckFrequency = None,
    level: o.Level = None,
    json: o.Json = False,
    verbose: Verbose = False,
    output: Annotated[str | None, o.output("Write the bench file again, with the settings that it needs.")] = None,
    plot: Annotated[str | None, o.file("Draw the measurements: a .png, .svg or .pdf file.")] = None,
    duration: Annotated[str | None, o.value("TIME", "Watch noise and drift for this long, like 5min.")] = None,
    quick: Annotated[bool, Option("--quick", help="Only see that the detectors respond and stay in range.")] = False,
) -> None:
    """Say whether the bench is ready, and measure its settling, hum, noise, crosstalk, ADC and switch."""
    from sixport_daq.core.notes import as_typed
    from sixport_daq.loop.checkup import first_look_of
    from sixport_daq.reflectometer import engine_of

    if quick:
        refuse_options("needs the measurements that --quick leaves out", output=output, plot=plot)
    check_output_path(output)
    check_plot_path(plot)
    with open_bench(bench, None, level) as meter:
        if output and (meter.simulator or is_trace(bench)):
            raise InputError("-o writes the settings of instruments, which a simulator or a trace lacks. Leave it out.")
        rig, unit = engine_of(meter).rig, meter.detectors.unit
        described, result = rig.describe(), meter.check(frequency or None, duration=duration, quick=quick)
        next_step = _next_step(engine_of(meter), output or bench, result.frequency)
    if result.settings and not output:
        named = "bench.toml" if is_trace(bench) else as_typed(bench)
        given = [f"--{name}={value}" for name, value in (("frequency", frequency), ("level", level)) if value]
        next_step = " ".join([f"sixport check --bench {named}", *map(as_typed, given), f"-o {named}"])
    first = first_look_of(result)
    if json:
        verdict = {"version": 1, "passed": bool(result), "problems": result.problems, "notes": result.notes}
        setting = {"bench": described, "frequency": result.frequency, "level": meter.level, "unit": unit}
        more = {"verdicts": [one._asdict() for one in result.verdicts], "settings": result.settings}
        print_json(verdict | setting | {"detectors": _by_detector(first)} | more)
    else:
        _print_verdict(result, len(first.lit), next_step)
    if verbose and not json:
        print(f"\nGenerator: {described['generator']}\nDetectors: {described['detectors']}")
        if rig.feed:
            print(f"Feed: {described['switch']}, in the states {', '.join(rig.feed.states)}; the first is shown")
        print(f"At {format_frequency(result.frequency)} and {meter.level:g} dBm:")
        _print_readings(first, unit)
    if output:
        _write_bench(bench, output, result)
    if plot:
        result.plot(plot)
    raise Exit(0 if result else 1)
