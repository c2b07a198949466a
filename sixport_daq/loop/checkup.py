"""All of `sixport check`: the first look, then the electronics and the switch, within a minute."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_names
from sixport_daq.core.readings import DETECTORS, detector_names
from sixport_daq.core.units import format_frequency
from sixport_daq.drivers.manual import ManualSwitch
from sixport_daq.drivers.tap import Tap, session
from sixport_daq.drivers.tracing import Player
from sixport_daq.files.storage import PathLike
from sixport_daq.loop.check import LITTLE_HEADROOM, Check, check_bench, pairs_alike
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.probing import Probe, readers_of
from sixport_daq.summaries import check as words
from sixport_daq.summaries import electronics
from sixport_daq.summaries.check import TOO_SLOW, Verdict
from sixport_daq.summaries.electronics import Allan, Hum, Ramp, Series, Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECONDS, _FIRST_LOOK = 50.0, 0.4  # in all; and the share of that which a slow reader's first look may take
_USUAL_FREQUENCY = 2.4e9
_QUICK = 0.01  # seconds for a reading that can follow the mains
_LEAST_JUMP = 2.5  # codes
_FINE = 2e-3  # of a reading
_SAME = 0.01  # in a detector's share of the power
_BY_HAND, _NO_ADC = "the source is set by hand", "the readings are powers"


@dataclass(eq=False)
class Measured:
    """The figures behind the verdicts."""

    first: Check
    unit: str
    steps: dict[str, list[Step]] = field(default_factory=dict)
    hum: Hum | None = None
    allan: Allan | None = None
    ramp: Ramp | None = None
    pairs: list[Array] = field(default_factory=list)  # of each reader, (rounds, 4, first and second conversion)
    positions: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class BenchCheck:
    """It is true if the bench is ready. A verdict of "poor" costs accuracy, and only `problems` stop the work."""

    frequency: float
    level: float
    problems: list[str]
    notes: list[str]
    verdicts: list[Verdict]
    settings: dict[str, dict[str, str | bool]]  # to change in the bench file, by table and key
    _measured: Measured = field(repr=False)

    def __bool__(self) -> bool:
        return not self.problems

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Saved as .png, .svg or .pdf, or shown if there is no path."""
        from sixport_daq.plots.check import plot_check

        found, title = self._measured, f"Check at {format_frequency(self.frequency)} and {self.level:g} dBm"
        figures = found.steps, found.hum, found.allan, found.pairs, found.ramp, found.positions or {"": found.first.lit}
        return plot_check(*figures, found.unit, self.verdicts, title, path)


def first_look_of(result: BenchCheck) -> Check:
    return result._measured.first  # noqa: SLF001


def _goes_further() -> bool:
    """Earlier releases stopped after the first look, so their traces lack this mark."""
    if isinstance(player := session(), Player) and not player.next_is("check", (">",)):
        return False
    Tap("check").say("electronics", lambda: None)
    return True


class _Checkup:
    """Each stage measures, keeps its figures, and yields its verdicts."""

    def __init__(self, engine: Engine, frequency: float, first: Check) -> None:
        self._engine, self._rig, self._frequency = engine, engine.rig, frequency
        self._readers, self._names = readers_of(engine.detectors), detector_names(engine.rig.channels)
        # Not by the clock, which also ran while an operator was asked.
        self._look = len(self._rig.states) * (8 * first.pace + 2 * engine.generator.settling)
        self._probe = Probe(
            engine, frequency, first, _SECONDS - min(self._look, _FIRST_LOOK * _SECONDS + 4 * first.pace)
        )
        self.found = Measured(first, engine.detectors.unit)
        self.problems: list[str] = []
        self.hums, self._used, self._scatter = False, first.used, 0.0
        self._missing: list[str] = []

    def _step(self, values: Array) -> float:
        """Of the ADC, and no finer than matters."""
        return max(
            *(reader.step for reader in self._readers), electronics.least_step(values), _FINE * self._probe.scale
        )

    def settling(self) -> Iterator[Verdict]:
        rig, probe, present = self._rig, self._probe, self._rig.generator.settling
        steps = self.found.steps = probe.steps()
        probe.wait = words.enough_wait([step for kind in steps.values() for step in kind], present)
        for kind in ("level", "frequency"):
            subject = f"{kind} step"
            if kind in steps:
                yield words.on_settling(subject, steps[kind], present, probe.wait)
            elif kind == "frequency" and rig.fixed_frequency():
                yield Verdict(subject, "does not apply", "the source has one frequency")
            else:
                why = "the level must settle first" if steps else TOO_SLOW
                yield Verdict(subject, "not measured", why if rig.generator.switchable else _BY_HAND)
        if probe.wait > present and self._look + 2 * len(rig.states) * probe.wait < probe.seconds_left / 2:
            # The first look was taken too soon, and a reading that is still rising seems noisy or dead.
            again = check_bench(rig, self._frequency, self._engine.level, _FIRST_LOOK * _SECONDS, probe.settle)
            self.found.first, self._used = again, again.used
            probe.adopt(again)

    def switch(self) -> Iterator[Verdict]:
        if not (board := self._rig.board):
            return
        if isinstance(board.switch, ManualSwitch) or not self._rig.generator.switchable:
            yield Verdict("switch", "not measured", "it is turned, or RF is switched, by hand")
            return
        rows = self._probe.positions()
        means = self.found.positions = {name: np.array(row.values) for name, row in rows.items()}
        self._used = np.fmax.reduce(
            [self._used, *(np.abs(one) / self._rig.detectors.full_scale for one in means.values())]
        )
        alike = pairs_alike(means, self._rig.detectors.law, _SAME)
        for name, row in rows.items():
            if flags := " and ".join(flag_names(row.flags)):
                self.problems.append(f"with the switch at {name!r} the reading is {flags}. Lower `level`.")
        if len(rows) > 2 and len(alike) == math.comb(len(rows), 2):
            self.problems.append("all positions of the switch read alike. Check its supply, control lines and cable.")
        standards = {name: mean for name, mean in means.items() if name in board.standards}
        if self.problems:
            yield Verdict("switch", "poor", "see the problem above")
        elif alike := pairs_alike(standards, self._rig.detectors.law, _SAME):
            remedy = "Check those positions and what is on them. Two standards may also meet: try another frequency."
            yield Verdict("switch", "poor", f"{'; '.join(alike)} read alike", remedy)
        elif len(rows) < len(board.wired):
            yield Verdict("switch", "not measured", f"there was time for {len(rows)} of {len(board.wired)} positions")
        else:
            yield Verdict("switch", "ok", f"all {len(rows)} positions answer, and no two standards read alike")

    def hum_and_noise(self, duration: float | None) -> Iterator[Verdict]:
        probe, found, detectors = self._probe, self.found, self._rig.detectors
        steady = probe.steady(duration)
        bursts = probe.bursts(1) if steady else []
        channels = [
            Series(one.time[k :: len(DETECTORS)], one.value[k :: len(DETECTORS)]) for one in bursts for k in range(4)
        ]
        strays = 0
        if steady:
            values, strays = electronics.without_strays(steady.values, self._step(steady.values))
            steady = Series(steady.time, values)
            found.allan = electronics.allan_deviation(steady, probe.by_level, probe.scale)
            timed = [Series(steady.time[:1024], values[:1024]) for values in steady.values.T]
            found.hum = electronics.find_hum(channels or timed) if probe.real_time else None
        steps = np.repeat([reader.step for reader in self._readers], len(DETECTORS))
        for name, (_, values), step in zip(self._names, channels, steps, strict=False):
            # Hum that is sampled at a steady pace leaves gaps of its own.
            steady_input = step and not (found.hum and found.hum.frequency and found.hum.rms > step)
            self._missing += [name] if steady_input and [*electronics.missing_codes(values / step)] else []
        common = electronics.common_noise(steady.values) if steady and detectors.unit == "V" else 0.0
        self._scatter = float(steady.values.std(axis=0).max()) if steady else 0.0
        present = {reader.settings.get("mains") for reader in self._readers}
        quick, offered = bool(bursts) or probe.pace < _QUICK, "mains" in detectors.offers
        mains = present.pop() if len(present) == 1 else None
        yield (hum := words.on_hum(found.hum, common, self._scatter, detectors.unit, mains, offered, quick))
        self.hums = hum.verdict == "poor"
        yield from words.on_noise(found.allan, self.hums, strays)

    def crosstalk(self) -> Iterator[Verdict]:
        if self._rig.detectors.unit != "V":
            yield Verdict("crosstalk", "does not apply", _NO_ADC)
            return
        self.found.pairs = [burst.value.reshape(-1, len(DETECTORS), 2) for burst in self._probe.bursts(2)]
        verdicts = []
        for reader, pairs in zip(self._readers, self.found.pairs, strict=False):
            dummy_read = reader.settings.get("dummy_read", reader.settings.get("adc") == "internal")
            share, visible = electronics.crosstalk_share(pairs)
            least = reader.step / max(float(np.ptp(pairs)), reader.step)  # unless noise dithers the codes
            verdicts.append((share, words.on_crosstalk(share, visible or least, dummy_read)))
        if verdicts:
            yield max(verdicts, key=lambda one: (one[1].verdict == "poor", one[1].verdict != "ok", one[0]))[1]
        elif "adc" in self._readers[0].settings and "dummy_read" not in self._readers[0].offers:
            yield Verdict("crosstalk", "not measured", "the firmware is too old; flash it anew: sixport firmware")
        else:
            yield Verdict("crosstalk", "not measured", "it takes single conversions; a calibration looks for it")

    def converter(self) -> Iterator[Verdict]:
        detectors, fullest = self._rig.detectors, int(self._used.argmax())
        if math.isinf(detectors.full_scale):
            yield Verdict("headroom", "not measured", "the reader's range is not known")
        else:
            found = f"{self._names[fullest]} reaches {self._used[fullest]:.0%} of full scale"
            if self._used[fullest] > LITTLE_HEADROOM:
                yield Verdict("headroom", "poor", found, "Lower `level`, or widen the reader's range.")
            else:
                yield Verdict("headroom", "ok", found)
        if detectors.unit != "V":
            yield Verdict("ADC codes", "does not apply", _NO_ADC)
            return
        if (values := self._probe.ramp()) is not None and np.isfinite(values).all():
            step = self._step(values)
            self.found.ramp = electronics.find_jumps(
                electronics.without_strays(values, step)[0], _LEAST_JUMP * max(step, 2 * self._scatter)
            )
        why = TOO_SLOW if self._probe.can_ramp else "the source's level cannot be ramped"
        yield words.on_codes(self.found.ramp, self._missing, self._names, why)


def _by_table(verdicts: list[Verdict], readers: int) -> dict[str, dict[str, str | bool]]:
    keys = {key: value for verdict in verdicts for key, value in verdict.settings.items()}
    tables = {"generator": {key: keys.pop(key) for key in ("settling",) if key in keys}}
    tables |= {name: dict(keys) for name in ("detectors", "detectors2")[:readers]}
    return {name: table for name, table in tables.items() if table}


def check_up(engine: Engine, frequency: float | None, duration: float | None, quick: bool) -> BenchCheck:
    if quick and duration is not None:
        raise InputError("a quick check does not watch the noise, so it takes no duration. Leave one of them out.")
    rig, level = engine.rig, engine.level
    rig.open()
    lowest, highest = rig.generator.frequency_range
    frequency = min(max(_USUAL_FREQUENCY, lowest), highest) if frequency is None else frequency
    further = not quick and _goes_further()
    first = check_bench(rig, frequency, level, _FIRST_LOOK * _SECONDS if further else math.inf)
    if first.overdriven or not further:
        return BenchCheck(frequency, level, first.problems, first.remarks, [], {}, Measured(first, rig.detectors.unit))
    with rig.switching_off():
        stages = _Checkup(engine, frequency, first)
        verdicts = [*stages.settling()]
        if (first := stages.found.first).problems:
            verdicts = [one for one in verdicts if one.verdict == "poor"]
        else:
            switch = [*stages.switch()]
            verdicts += [*stages.hum_and_noise(duration), *stages.crosstalk(), *stages.converter(), *switch]
    settings = {} if engine.bench_time else _by_table(verdicts, len(readers_of(rig.detectors)))
    problems = first.problems + stages.problems
    notes = [text for text in first.remarks if not (stages.hums and text in first.of_noise)]
    return BenchCheck(frequency, level, problems, notes, verdicts, settings, stages.found)
