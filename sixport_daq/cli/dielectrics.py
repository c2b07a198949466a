"""The command that finds a material's permittivity."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, warnings_last
from sixport_daq.cli.inputs import check_output_path, check_plot_path
from sixport_daq.core.digits import decimals
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_span, with_prefix

if TYPE_CHECKING:
    from sixport_daq.applications.permittivity import Permittivity
    from sixport_daq.applications.relaxation import Relaxation

_ROWS = 5
_PARAMETERS = (
    *(("static", "εs", 1, ""), ("infinite", "ε∞", 1, ""), ("time", "τ", 1e12, " ps")),
    *(("alpha", "α", 1, ""), ("conductivity", "σ", 1, " S/m")),
)
_VERDICTS = {
    True: "The standards agree.",
    False: "The standards disagree, so do not trust it.",
    None: "A fourth standard would check these three.",
}


def _stated(value: float, uncertainty: float) -> str:
    places = decimals(uncertainty, 3)
    return f"{value:z.{places}f} ± {uncertainty:.{places}f}" if math.isfinite(value) else "none"


def _fit_text(fit: "Relaxation") -> str:
    figures = (
        f"{symbol} = {_stated(getattr(fit, name) * scale, fit.uncertainty[name] * scale)}{unit}"
        for name, symbol, scale, unit in _PARAMETERS
        if fit.uncertainty[name]
    )
    return f"{fit.model.title()} fit: {', '.join(figures)}"


def _print_result(found: "Permittivity", fit: "Relaxation | None", verbose: bool) -> None:
    import numpy as np

    from sixport_daq.applications.permittivity import columns_of
    from sixport_daq.core.arrays import evenly

    count, flagged = len(found.frequency), np.count_nonzero(found.flag_bits)
    points = f"{count} point{'s' * (count > 1)}" + f", {flagged} flagged" * bool(flagged)
    print(f"Permittivity at {format_span(*found.frequency[[0, -1]])} ({points}). {_VERDICTS[found.agreed]}")
    columns, rows = columns_of(found), [["Frequency", "ε′", "ε″", "σ (S/m)", ""]]
    pairs = (
        ("permittivity", "u_permittivity"),
        ("loss factor", "u_loss"),
        ("conductivity (S/m)", "u_conductivity (S/m)"),
    )
    for row in evenly(count, count if verbose else _ROWS):
        values = (_stated(columns[name][row], columns[stated][row]) for name, stated in pairs)
        rows.append([with_prefix(found.frequency[row], "Hz", 5), *values, columns["flags"][row]])
    print_table(rows)
    if fit:
        print(_fit_text(fit))
    if verbose:
        sizes = {source: np.nanmedian(np.trace(part, axis1=1, axis2=2)) ** 0.5 for source, part in found.budget.items()}
        ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
        print(
            "Median uncertainty of ε by source: "
            + ", ".join(f"{name} {sizes[name]:.2g}" for name in ranked if sizes[name])
        )
        if diameter := found.metadata["probe_diameter"]:
            print(
                f"The probe's capacitance is that of PTFE cable with an insulator {with_prefix(diameter, 'm', 2)} wide."
            )


def _standards(arguments: list[str]) -> dict[str, str]:
    standards: dict[str, str] = {}
    for argument in arguments:
        name, _, path = (part.strip() for part in argument.partition("="))
        if not (name and path):
            raise InputError(f"--standard {argument}: say what the probe touched, and its file, like water=water.s1p.")
        if name in standards:
            raise InputError(f"the standard {name} is given twice. Keep one.")
        standards[name] = path
    return standards


def permittivity(
    context: Context,
    sample: Annotated[str, Argument(metavar="SAMPLE", help="The probe's Γ on it: results, or any analyser's file.")],
    standard: Annotated[
        list[str] | None,
        o.value("NAME=FILE", "Three or more of short, air, water, methanol, acetone, saline-0.9% or a table's file."),
    ] = None,
    temperature: Annotated[str | None, o.value("DEGREES", "Of the reference liquids, like 23degC.")] = None,
    temperature_uncertainty: Annotated[str, o.value("KELVIN", "Its standard uncertainty.")] = "0.3K",
    repeatability: Annotated[
        float | None, o.value("U", "How far Γ drifts between the sweeps [0.0002, and 0.0004 a GHz].")
    ] = None,
    port: Annotated[int, o.value("1|2", "In two-ports' files, where the probe is.")] = 1,
    fit: Annotated[str | None, o.value("debye|cole-cole", "Fit this relaxation, with conduction.")] = None,
    output: Annotated[str | None, o.output("A .csv file of all points.")] = None,
    plot: Annotated[str | None, Option(metavar="FILE", help="A .png, .svg or .pdf file.")] = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Find a material's permittivity with a coaxial probe. If the standards disagree, the exit status is 1."""
    from sixport_daq.applications.permittivity import columns_of
    from sixport_daq.applications.relaxation import check_model
    from sixport_daq.files.answers import check_table_path

    standards, model = _standards(standard or []), fit and check_model(fit)
    check_table_path(output, "permittivity")
    for path in (output, plot):
        check_output_path(path, sample, *standards, *standards.values())
    check_plot_path(plot)
    with warnings_last():
        found = daq.permittivity(
            sample,
            standards,
            temperature,
            temperature_uncertainty=temperature_uncertainty,
            repeatability=repeatability,
            port=port,
        )
        relaxation = found.fit(model) if model else None
        if output:
            found.save(output, relaxation)
        if plot:
            found.plot(plot, relaxation)
        if json:
            columns = {name.partition(" (")[0].replace(" ", "_"): column for name, column in columns_of(found).items()}
            rest = {"flags": found.flags, "fit": relaxation and asdict(relaxation)}
            print_json({"version": 1, "agreed": found.agreed, **found.metadata, **columns, **rest})
        else:
            _print_result(found, relaxation, o.wants_more(context, verbose))
    raise Exit(int(found.agreed is False))
