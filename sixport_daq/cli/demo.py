"""The whole path in one command, on emulated instruments."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sixport_daq.cli.console import progress_bar, tell
from sixport_daq.core.errors import InputError


def _student_files(folder: Path) -> None:
    """They have the names of a student's own files, so none that differs is replaced."""
    from tempfile import TemporaryDirectory

    from sixport_daq.core.units import format_frequency
    from sixport_daq.files.storage import cannot_write, write_text
    from sixport_daq.sim.student import FREQUENCY, write_files

    with TemporaryDirectory() as scratch:
        truth = write_files(Path(scratch))
        texts = {folder / file.name: file.read_text(encoding="utf-8") for file in sorted(Path(scratch).iterdir())}
    try:
        for path, text in texts.items():
            if path.exists() and path.read_text(encoding="utf-8", errors="replace") != text:
                raise InputError(f"{path} is already there, and would be lost. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(folder, problem) from problem
    for path, text in texts.items():
        write_text(path, text)
    tell(f"Wrote {', '.join(path.name for path in texts)} in {folder.resolve()}")
    print(f"The simulated antenna's true Γ at {format_frequency(FREQUENCY)} is {truth:.3f}")


def demo(
    folder: Annotated[Path, Argument(metavar="[FOLDER]", help="For the results.")] = Path("sixport-demo"),
    student: Annotated[
        bool, Option("--student", help="Only write the tutorial's files: S-parameters, curves and serial logs.")
    ] = False,
    dual: Annotated[bool, Option("--dual", help="Measure a filter on a dual six-port instead.")] = False,
    near_field: Annotated[bool, Option("--near-field", help="Scan a probe over a surface instead.")] = False,
    radar: Annotated[bool, Option("--radar", help="Follow a moving target instead.")] = False,
    receiver: Annotated[bool, Option("--receiver", help="Receive 64-QAM instead.")] = False,
) -> None:
    """Calibrate and sweep an antenna on emulated instruments."""
    if student + dual + near_field + radar + receiver > 1:
        raise InputError("these are different demos. Give one of them at a time.")
    if student:
        _student_files(folder)
        return
    from tempfile import TemporaryDirectory

    import numpy as np

    from sixport_daq.cli.reports import summary_text
    from sixport_daq.files.storage import cannot_write
    from sixport_daq.loop.benches import simulated_kit
    from sixport_daq.reflectometer import Reflectometer
    from sixport_daq.results.sweep import Sweep
    from sixport_daq.sim import SimulatedBench
    from sixport_daq.sim.emulators.lab import EmulatedLab

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(folder, problem) from problem
    if radar:
        from sixport_daq.cli.radar_demo import show_target

        show_target(folder)
        return
    if receiver:
        from sixport_daq.cli.receiver_demo import show_symbols

        show_symbols(folder)
        return
    if near_field:
        from sixport_daq.cli.near_field_demo import show_surface

        show_surface(folder)
        return
    if dual:
        from sixport_daq.cli.dual_demo import show_filter

        show_filter(folder)
        return
    bench = SimulatedBench()
    with EmulatedLab(bench, settling=0.0005, conversion=0.0005) as lab, TemporaryDirectory() as scratch:
        (bench_file := Path(scratch) / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        with Reflectometer.open(bench_file) as meter:
            tell("Simulated bench: a SCPI generator and a serial ADC, emulated on this computer.")
            with progress_bar("Calibrating") as bar:
                calibration = meter.calibrate(simulated_kit(), "2.2 GHz", "2.7 GHz", 21, progress=bar)
            print(f"Calibrated with {len(calibration.standards)} standards, from {len(calibration.readings)} readings")
            with progress_bar("Sweeping") as bar:
                sweep = meter.sweep("2.2 GHz", "2.7 GHz", 101, name="simulated antenna", progress=bar)
    assert isinstance(sweep, Sweep)
    error = np.abs(sweep.gamma - bench.truth(sweep.frequency))
    print(summary_text(sweep.summary()))
    print(f"Error of Γ against the simulator's truth: {np.sqrt(np.mean(error**2)):.4f} RMS, {error.max():.4f} at most")
    sweep.save(folder / "antenna.s1p")
    sweep.plot(folder / "antenna.png", kind="smith")
    tell(f"Saved {folder / 'antenna.s1p'} and {folder / 'antenna.png'}")
