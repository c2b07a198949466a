"""Every example in the manual runs, and the API page lists exactly what is public."""

import dataclasses
import re
import runpy
import shlex
import shutil
import tomllib
from contextlib import ExitStack

import pytest

import sixport_daq
from sixport_daq import Calibration, Sweep, drivers, read_readings, sim, solve
from sixport_daq.benches.opening import load_bench
from sixport_daq.config.simulator import SimulatorSettings
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import ROOT, running, sixport

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
TOP = ("sixport_daq", "calibration", "config", "drivers", "sim")


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return [block for block in re.findall(r"^```(\w*)\n(.*?)^```", text_of(page), re.M | re.S) if block[0]]


def run_command(line, stack):
    program, *arguments = shlex.split(line)
    assert program == "sixport"
    if arguments[0] in ("emulate", "serve"):
        assert re.match("Serving|Open http", stack.enter_context(running(*arguments)).stderr.readline())
    else:
        run = sixport(*arguments)
        assert run.status == 0, f"{line}\n{run.err}"
        assert "warning" not in run.err
        return run.out + run.err


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda page: page.stem
)
def test_examples(page, here, bench, calibration):
    with ExitStack() as stack:
        if page.name != "README.md":
            (here / "bench.toml").write_text(stack.enter_context(EmulatedLab(bench)).bench_file())
            shutil.copy(ROOT / "config" / "kits" / "coaxial.toml", "kit.toml")
            calibration.save("today.cal")
        for language, code in examples(page):
            path = here / (code.split()[1] if language == "toml" else f"example.{language}")
            path.write_text(code, encoding="utf-8")
            if language == "python":
                runpy.run_path(str(path))
            elif language == "csv":
                assert solve(read_readings(path), Calibration.load("today.cal")).flags == [()]
            elif language == "sh":
                printed = "".join(run_command(line, stack) or "" for line in code.splitlines())
            elif language == "text" and page.name == "README.md":
                for quoted in code.splitlines():
                    assert any(quotes(quoted, line) for line in printed.splitlines()), f"{quoted}\n{printed}"
            elif "[generator]" in code:
                assert load_bench(path).generator


def quotes(quoted, printed):
    """The same words, and the same figures but for one in the last digit, which computers may round differently."""
    figure = r"[+-]?\d+\.(\d+)"
    return re.sub(figure, "#", quoted).split() == re.sub(figure, "#", printed).split() and all(
        abs(float(ours[0]) - float(theirs[0])) < 1.5 * 10.0 ** -len(ours[1])
        for ours, theirs in zip(re.finditer(figure, quoted), re.finditer(figure, printed), strict=True)
    )


def test_the_tutorial_prints_what_it_says_and_closes_in_on_the_truth(here):
    for language, code in examples(TUTORIAL):
        if language == "sh":
            printed = "".join(run_command(line, None) for line in code.splitlines())
        else:
            for quoted in code.splitlines():
                assert any(quotes(quoted, line) for line in printed.splitlines()), f"{quoted}\n{printed}"
    truth, uncertainties = sim.SimulatedBench().truth(2.4e9)[0], []
    for name in ("none", "three", "five"):
        (point,) = Sweep.read(f"{name}.csv")
        row = f"| {name} | {point.uncertainty:.4f} | {abs(point.gamma - truth):.4f} |"
        assert any(quotes(line, row) for line in text_of(TUTORIAL).splitlines()), row
        assert abs(point.gamma - truth) < 1.7 * point.uncertainty
        uncertainties.append(point.uncertainty)
    assert uncertainties[0] / 4 > uncertainties[1] > uncertainties[2]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text_of(page)):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", text_of(page.parent / target), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", text_of(ROOT / "docs" / "api.md")))))
    for module in (sixport_daq, drivers, sim):
        for name in module.__all__:
            thing, members = getattr(module, name), set()
            if isinstance(thing, type) and not issubclass(thing, Exception):
                members = (
                    {*dir(thing), *(field.name for field in dataclasses.fields(thing))}
                    if dataclasses.is_dataclass(thing)
                    else dir(thing)
                )
            assert {name, *(member for member in members if not member.startswith("_"))} - listed == set()


def test_the_simulators_page_has_every_key_of_its_table():
    assert [
        key for key in SimulatorSettings.model_fields if f"`{key}`" not in text_of(ROOT / "docs" / "simulator.md")
    ] == []


def test_every_package_of_the_checkout_is_installed():
    folders = [path.parent for top in TOP for path in (ROOT / top).rglob("*.py")]
    found = {".".join(folder.relative_to(ROOT).parts).removeprefix("sixport_daq").strip(".") for folder in folders}
    listed = tomllib.loads(text_of(ROOT / "pyproject.toml"))["tool"]["setuptools"]["packages"]
    assert found == {name.removeprefix("sixport_daq").strip(".") for name in listed}
