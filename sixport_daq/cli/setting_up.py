"""The commands that get a bench going."""

import time
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import tell
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.units import parse
from sixport_daq.files.storage import MEGABYTE, cannot_write, read_text, write_text

_DUTS = (
    "antenna, short, open, load, target, signal, limiter, rectifier or a .s1p file. "
    "With --dual: filter, attenuator, isolator, amplifier, thru or .s2p."
)


def _shipped(package: str, folder: str, suffix: str) -> dict[str, Path]:
    """By name. Found without importing the package, which would slow down --help."""
    spec = find_spec(package)
    assert spec and spec.origin
    return {file.stem: file for file in sorted((Path(spec.origin).parent / folder).glob(f"*{suffix}"))}


def _examples(folder: str) -> str:
    return ", ".join(_shipped("sixport_daq.config", folder, ".toml"))


def _copy_out(package: str, folder: str, name: str, suffix: str, target: Path) -> None:
    """A file that is already there is the user's, and stays."""
    shipped = _shipped(package, folder, suffix)
    if name not in shipped:
        raise InputError(f"there is no example {name!r}. {suggest(name, sorted(shipped))}")
    text = shipped[name].read_text(encoding="utf-8")
    if target.exists():
        tell(f"Kept {target}, which was already there. Move it away to get a new one.")
        return
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(target, problem) from problem
    write_text(target, text)
    tell(f"Wrote {target}")


def init(
    folder: Annotated[Path, Argument(metavar="[FOLDER]", show_default=False, help="By default, this one.")] = Path(),
    bench: Annotated[str, o.value("NAME", f"The kind of bench: {_examples('benches')}.")] = "scpi-serial-adc",
    kit: Annotated[str, o.value("NAME", f"The kind of kit: {_examples('kits')}.")] = "coaxial",
) -> None:
    """Write a commented bench.toml and kit.toml to edit."""
    _copy_out("sixport_daq.config", "benches", bench, ".toml", folder / "bench.toml")
    _copy_out("sixport_daq.config", "kits", kit, ".toml", folder / "kit.toml")
    tell(f"Enter your instruments and standards in them, then run: sixport check --bench {folder / 'bench.toml'}")


def firmware(folder: Annotated[Path, Argument(metavar="FOLDER", help="Where the sketch's folder goes.")]) -> None:
    """Write the serial ADC's Arduino sketch."""
    name = "sixport_adc"
    home = folder if folder.resolve().name == name else folder / name  # the IDE wants a folder of the same name
    _copy_out("sixport_daq.drivers", f"firmware/{name}", name, ".ino", home / f"{name}.ino")
    tell("Open it in the Arduino IDE, choose your board, and upload.")


def _board_adc(volts: float) -> dict[str, str]:
    """Which of the serial board's two converters has this range."""
    from sixport_daq.drivers.serial_adc import ADC_RANGES

    for adc, ranges in ADC_RANGES.items():
        if round(1000 * volts) in ranges:
            return {"adc": adc}
    choices = ", ".join(str(millivolts) for ranges in ADC_RANGES.values() for millivolts in ranges)
    raise InputError(
        f"the serial ADC has no range of {volts:g} V. Set adc_range to one of {choices} mV, or change --reader."
    )


def emulate(
    output: Annotated[str | None, o.output("Also save the bench file.")] = None,
    generator: Annotated[
        str, o.value("NAME", "mxg, psg, smb, siglent, rigol, hp-8648, n9310a, synthhd or adf4351.")
    ] = "mxg",
    reader: Annotated[
        str, o.value("NAME", "serial-adc, text-stream, scanner, u2000, e4419b, n1914a, nrp or nrx.")
    ] = "serial-adc",
    switch: Annotated[str | None, o.value("NAME", "librecal, mini-circuits or board-pins [none].")] = None,
    sensor: Annotated[str | None, o.value("NAME", "A power sensor as a standard: u2000 or nrp [none].")] = None,
    detector: Annotated[str | None, o.value("diode|log", "For readers of voltages [diode].")] = None,
    junction: Annotated[
        str, o.value("NAME", "ring, engen, li-bosisio, correlator, one like ring@2GHz, or .s6p.")
    ] = "ring",
    dut: Annotated[str | None, o.value("NAME", _DUTS)] = None,
    dual: Annotated[bool, Option("--dual", help="Two six-ports and a switched feed, for two-ports.")] = False,
    seed: Annotated[int, o.value("N", "For tolerances and noise.", min=0)] = 0,
    effects: Annotated[
        str | None, o.value("NAME", "lab, student, or a bench file whose effects to take [none].")
    ] = None,
    settling: Annotated[str, o.value("TIME", "The generator's settling time.")] = "1ms",
    conversion: Annotated[str, o.value("TIME", "The time for one reading.")] = "1ms",
) -> None:
    """Serve the simulated bench as instruments, until Ctrl-C.

    They listen on this computer only. The bench file that reaches them is printed.
    """
    from sixport_daq.benches.opening import load_effects
    from sixport_daq.sim import SimulatedBench, SimulatedDualBench
    from sixport_daq.sim.emulators.lab import BENCH_FILE_TITLE, EmulatedLab
    from sixport_daq.sim.emulators.meters import METERS

    if output and Path(output).is_file() and not read_text(output, MEGABYTE).startswith(BENCH_FILE_TITLE):
        raise InputError(f"{output} was not written by the emulator, and would be lost. Choose another name.")
    times = [parse(time, "s", bare=False) for time in (settling, conversion)]
    if not all(0 <= seconds <= 1 for seconds in times):
        raise InputError("--settling and --conversion must be from 0 to 1 s.")
    detector = detector or ("power" if reader in METERS else "diode")
    faults = load_effects(effects) if effects else None
    simulated, usual = (SimulatedDualBench, "filter") if dual else (SimulatedBench, "antenna")
    bench = simulated(junction, detector, dut or usual, seed, faults)
    with EmulatedLab(
        bench, generator, reader, switch=switch, sensor=sensor, settling=times[0], conversion=times[1]
    ) as lab:
        for table in lab.tables.keys() & {"detectors", "detectors2"} if reader == "serial-adc" else ():
            lab.tables[table] |= _board_adc(bench.detectors.full_scale)
        if output:
            write_text(output, lab.bench_file())
        print(lab.bench_file(), flush=True)
        tell(f"Serving. In another terminal: sixport check --bench {output or 'FILE (save the text above as FILE)'}")
        while True:
            time.sleep(1)
