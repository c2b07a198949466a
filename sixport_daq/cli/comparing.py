"""The command that compares junctions."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_table, tell
from sixport_daq.core.errors import InputError

if TYPE_CHECKING:
    from sixport_daq.core.arrays import Array

_JUNCTIONS = "ring, engen, li-bosisio, one scaled like ring@915MHz, an .s6p, typed A-H, or a folder of .s2p pairs."


def _junctions(names: list[str], ports: str | None, hertz: float | None) -> "dict[str, tuple[Array, Array]]":
    """Each one's frequencies and pairs. All .s2p files, as a shell expands a wildcard to, make one junction."""
    import numpy as np

    from sixport_daq.calibration.known.junction_files import read_junction
    from sixport_daq.core.designs import DESIGNS
    from sixport_daq.core.model import Junction
    from sixport_daq.sim.junctions import junction as build

    two_ports = [name for name in names if name.lower().endswith(".s2p") and "*" not in name]
    sources = [[name] for name in names if name not in two_ports] + [two_ports] * bool(two_ports)
    of_files = [
        source for source in sources if not re.fullmatch(r"[\w-]+(@.*)?", source[0]) or Path(source[0]).exists()
    ]
    junctions = {}
    for source in sources:
        if source[0] in DESIGNS and (of_files or not ports):  # as it might be built, with tolerances
            built = build(source[0])
            junctions[source[0]] = (built.frequency, Junction.from_s_matrix(built.s).pairs)
            continue
        given = read_junction(source, ports if source in of_files or not of_files else None)
        if given.frequency is None and hertz is None:
            raise InputError(f"{given.name} states no frequency. Give one with --frequency.")
        grid = np.array([hertz]) if given.frequency is None else given.frequency
        pairs = given.pairs if given.s is None else Junction.from_s_matrix(given.s).pairs
        assert pairs is not None
        junctions[source[0] if len(source) == 1 else given.name] = (grid, pairs)
    return junctions


def junction(
    names: Annotated[list[str], Argument(metavar="JUNCTION...", help=_JUNCTIONS)],
    output: o.Picture = None,
    frequency: Annotated[str | None, Option(metavar="FREQUENCY", help="For the maps; else each one's best.")] = None,
    ports: Annotated[str | None, Option(metavar="TEXT", help="What is on each port of the files, in order.")] = None,
) -> None:
    """Compare junctions before building one.

    It gives the error of Γ that 0.1 % of detector noise would cause, and the band where that stays below 0.01.
    """
    import numpy as np

    from sixport_daq.core.interpolate import check_inside
    from sixport_daq.core.q_points import USABLE, worst_uncertainty
    from sixport_daq.core.units import format_bands, format_frequency, parse_frequency

    hertz = parse_frequency(frequency) if frequency else None
    junctions, rows = {}, [["Junction", "Usable band", "Worst error of Γ, at the best frequency"]]
    for name, (grid, pairs) in _junctions(names, ports, hertz).items():
        if hertz:
            check_inside(grid, np.array([hertz]), name, "Choose a frequency that all cover.")
        junctions[name] = (grid, pairs)
        worst = worst_uncertainty(pairs)
        best = f"{worst.min():.2g} at {format_frequency(grid[worst.argmin()])}"
        rows.append([name, format_bands(grid, worst <= USABLE) or "none", best])
    print_table(rows)
    if output:
        from sixport_daq.plots.maps import plot_junctions

        plot_junctions(junctions, hertz, output)
        tell(f"Saved {output}")
