"""Options that several commands share."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Annotated, Any

from typer import Argument, Context, Option

from sixport_daq.files.trace import is_trace


def ungrouped(command: Callable[..., None]) -> Callable[..., None]:
    """Typer wants a parameter for each option. So one that is a dataclass of options gives way to its fields."""
    groups: dict[str, Any] = {name: kind for name, kind in command.__annotations__.items() if is_dataclass(kind)}

    @wraps(command)
    def run(**given: Any) -> None:
        made = {name: kind(*(given.pop(one.name) for one in fields(kind))) for name, kind in groups.items()}
        command(**given, **made)

    parameters = [
        one.replace(kind=one.KEYWORD_ONLY)
        for name, own in signature(command).parameters.items()
        for one in (signature(groups[name]).parameters.values() if name in groups else [own])
    ]
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def value(metavar: str, help: str, **limits: Any) -> Any:
    """If `metavar` spells the option's name, typer would put that in capitals. Such an option needs `Option`."""
    return Option(metavar=metavar, help=help, **limits)


def output(help: str) -> Any:
    return Option("--output", "-o", metavar="FILE", help=help)


def file(help: str) -> Any:
    return value("FILE", help)


def frequency(help: str) -> Any:
    return Option("--frequency", metavar="FREQUENCY", help=help)


def _replay_if_trace(context: Context, bench: str | None) -> str | None:
    if bench and is_trace(bench):
        from sixport_daq.loop.traces import replaying

        context.obj.lasting.enter_context(replaying(bench))
    return bench


def wants_more(context: Context, verbose: bool) -> bool:
    """-v may stand before the command too."""
    return verbose or bool(context.find_root().params.get("verbose"))


Bench = Annotated[
    str,
    Option("--bench", metavar="FILE|sim", callback=_replay_if_trace, help="A bench file, a trace to replay, or 'sim'."),
]
MaybeBench = Annotated[
    str | None, Option("--bench", metavar="FILE|sim", callback=_replay_if_trace, help="Measure on this bench.")
]
CheckFrequency = Annotated[str | None, frequency("Within the junction's band [a fixed source's, or 2.4GHz].")]
Frequency = Annotated[str | None, Argument(metavar="[FREQUENCY]", help="Like 2.4GHz. A fixed source needs none.")]
Cal = Annotated[str | None, file("The calibration. The simulator needs none.")]
Start = Annotated[str | None, value("FREQUENCY", "The lowest frequency, like 2.2GHz.")]
Stop = Annotated[str | None, value("FREQUENCY", "The highest frequency.")]
Points = Annotated[int, value("N", "How many frequencies from start to stop.")]
Log = Annotated[bool, Option("--log", help="Space the frequencies logarithmically.")]
Listed = Annotated[list[str] | None, frequency("One frequency. Repeatable.")]
Level = Annotated[str | None, value("DBM", "The generator's level, in place of the bench file's.")]
Averages = Annotated[int, value("N", "Readings for each point.")]
Target = Annotated[float | None, value("U", "Average until the uncertainty of Γ is this low.")]
Resume = Annotated[bool, Option("--resume", help="Continue the run with this -o, with the options it had.")]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Say all that is known, after the verdict.")]
Json = Annotated[bool, Option("--json", help="Print JSON on standard output.")]
Results = Annotated[str | None, output("A .s1p, .s2p or .csv file; else CSV is printed.")]
LimitsFile = Annotated[str | None, file("Exit with 1 unless these limits hold.")]
Load = Annotated[str | None, value("NAME", "Only this load.")]
Extension = Annotated[
    str | None,
    value("DELAY", "Move the plane by a one-way delay or a guide's length. Two ports: both, or 1=DELAY,2=DELAY."),
]
Cutoff = Annotated[
    str | None, value("FREQUENCY|GUIDE", "A waveguide's cut-off, like 6.557GHz or WR-90; 0 for a line [the results'].")
]
Deembed = Annotated[str | None, file("Remove this .s2p fixture. Two ports: from both, or 1=FILE,2=FILE.")]
Z0 = Annotated[str | None, value("OHMS", "Refer the results to this impedance.")]
KitFile = Annotated[str | None, value("FILE|NAME", "The standards: a file, or a built-in kit like drawer.")]
Dut = Annotated[str | None, value("NAME", "On a switch: the DUT that this is for [the first].")]
Channels = Annotated[str | None, value("D4,D3,D5,D6", "A log's columns from the left: detectors, frequency or skip.")]
Unit = Annotated[
    str | None,
    Option("--unit", metavar="UNIT", help="For readings that do not say: mV, V, dBm, or a step like 5V/1023."),
]
Stated = Annotated[str | None, frequency("For readings with no frequency column.")]
FixedReflection = Annotated[str | None, value("GAMMA", "Γ with no target, like 0.1-0.2j or 0.2<-60.")]
Operator = Annotated[str | None, value("NAME", "Who measured, for the record [the bench file's].")]
Room = Annotated[str | None, value("DEGREES", "The room's, for the record, like 23degC.")]
Picture = Annotated[str | None, output("A .png, .svg or .pdf file.")]
Loss = Annotated[
    list[str] | None,
    Option("--loss", metavar="LOSS", help="The cable's, like 0.2dB/m or 21dB/100m@400MHz. Repeatable."),
]
Background = Annotated[
    str | None, value("FILE|0", "The same without the target, or a .s1p; 0 if nothing else reflects.")
]
