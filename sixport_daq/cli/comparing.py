"""The command that compares junctions."""

from typing import Annotated

from typer import Argument, Context, Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_table, progress_bar, tell, warnings_last
from sixport_daq.cli.inputs import check_plot_path
from sixport_daq.core.errors import InputError

_JUNCTIONS = "ring, engen, li-bosisio, correlator, one like ring@915MHz, an .s6p, typed A-H, or a folder of .s2p pairs."
_FOR_EXPORT = ("names", "output", "ports", "seed", "verbose")


def _export(context: Context, names: list[str], output: str, ports: str | None, seed: int) -> None:
    from sixport_daq.benches.candidates import grouped, save_junction

    for option in context.command.params:
        if option.name not in _FOR_EXPORT and context.params[str(option.name)] != option.default:
            raise InputError(f"{option.opts[0]} is for a rating, and an .s6p file is the junction alone. Leave it out.")
    if len(sources := grouped(names)) > 1:
        raise InputError(f"{output} holds one junction, and {len(sources)} are named. Export one at a time.")
    save_junction(sources[0], output, ports=ports, seed=seed)
    tell(f"Saved {output}")


def junction(
    context: Context,
    names: Annotated[list[str], Argument(metavar="JUNCTION...", help=_JUNCTIONS)],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help="A .png, .svg or .pdf; or an .s6p, to export one.")
    ] = None,
    frequency: Annotated[
        str | None, Option("--frequency", metavar="FREQUENCY", help="Where to rate them [a centre that all cover].")
    ] = None,
    start: o.Start = None,
    stop: o.Stop = None,
    points: o.Points = 5,
    ports: Annotated[str | None, Option(metavar="TEXT", help="What is on each port of the files, in order.")] = None,
    bench: Annotated[
        str | None, Option(metavar="FILE", help="Take detectors, ADC and source from it. Nothing is connected to.")
    ] = None,
    detector: Annotated[str | None, Option(metavar="diode|log|power", help="The kind of detector [diode].")] = None,
    adc_bits: Annotated[
        int | None, Option(metavar="N", help="Of a single-ended ADC [a differential one of 16].")
    ] = None,
    adc_range: Annotated[str | None, Option(metavar="VOLTS", help="Its full scale, like 5V [one that suits].")] = None,
    level: Annotated[str | None, Option(metavar="DBM", help="The source's level [-3dBm].")] = None,
    averages: o.Averages = 1,
    kit: Annotated[
        str | None, Option(metavar="FILE|NAME", help="Your standards [seven that suit the frequency].")
    ] = None,
    effects: Annotated[
        str | None, Option(metavar="NAME", help="lab, student, or a bench file whose effects to take [lab].")
    ] = None,
    builds: Annotated[int, Option(metavar="N", help="Simulated benches for each junction.")] = 5,
    seed: Annotated[int, Option(min=0, metavar="N", help="Of the first, for tolerances and noise.")] = 0,
    verbose: o.Verbose = False,
) -> None:
    """Compare junctions before building one.

    Each is calibrated and used on simulated benches, and the results are compared with the truth.
    """
    if output and output.lower().endswith(".s6p"):
        _export(context, names, output, ports, seed)
        return
    from sixport_daq.benches.rating import rate_junctions
    from sixport_daq.results.rating import table

    check_plot_path(output)
    unasked = ("names", "output", "verbose")
    options = {name: value for name, value in context.params.items() if name not in unasked}
    with warnings_last():
        with progress_bar("Simulating") as bar:
            comparison = rate_junctions(*names, **options, progress=bar)
        print(comparison.verdict)
        print_table(table(comparison, verbose := o.wants_more(context, verbose)))
        print(f"Assumed: {comparison.assumed}.{'' if verbose else ' More: -v'}")
        for rating in comparison.ratings if verbose else ():
            for build in (build for build in rating.builds if build.failure):
                print(f"{rating.name}, seed {build.seed}: {build.failure}")
    if output:
        comparison.plot(output)
        tell(f"Saved {output}")
    if comparison.best is None:
        raise Exit(1)
