"""The bench that junctions are rated on: its source, detectors, ADC and kit, and changes to it that might help."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sixport_daq.benches.opening import load_bench, load_effects
from sixport_daq.benches.scaled_kit import scaled_kit
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration import Kit
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.config.bench import Bench
from sixport_daq.config.simulator import PRESETS, Effects, SimulatorSettings
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import Quantity, parse, with_prefix
from sixport_daq.drivers import Generator
from sixport_daq.drivers.serial_adc import AdcSettings
from sixport_daq.drivers.text_stream import StreamSettings
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import read_toml
from sixport_daq.loop.plan import Averaging
from sixport_daq.sim.bench import LEVEL, SimulatedBench
from sixport_daq.sim.junctions import Wired

SomeEffects = Effects | PathLike | Mapping[str, Any]
_USUAL = {"preset": "lab", "wander": 0.02}  # with no wander, a correlator would be flattered
_ARDUINO_BITS, _ARDUINO_RANGE = 10, 5.0
_FILTERED = {"second_harmonic": -60.0, "third_harmonic": None}
_FINE_ADC = {"adc_bits": None, "adc_range": None, "adc_noise": 0.0, "crosstalk": 0.0}
_BETTER_KIT, _LEVEL_STEP, _MOST_LEVEL, _MORE_READINGS = 3, 6.0, 10.0, 8  # a factor, dB, dBm, a factor
_MOST_ERROR = 0.1  # of a simulated standard


def _changed(effects: Effects, **changes: Any) -> Effects:
    return Effects.of(dict(effects) | changes)


def _reader_effects(bench: Bench) -> dict[str, Any]:
    """What a real bench's file tells of its ADC. A board that prints numbers is taken to be an Arduino."""
    if isinstance(reader := bench.detectors, AdcSettings):
        return {"adc_range": reader.millivolts / 1000, "adc_bits": _ARDUINO_BITS if reader.adc == "internal" else None}
    if isinstance(reader, StreamSettings) and reader.law != "power":
        volts = reader.full_scale or _ARDUINO_RANGE
        step = parse(reader.unit, "V", bare=False) if reader.unit[:1].isdigit() else volts / 2**_ARDUINO_BITS
        return {"adc_range": volts, "adc_bits": round(math.log2(volts / step))}
    return {}


def _kit_effects(kit: Kit) -> dict[str, Any]:
    """Standards that are as far off as the kit says."""
    stated = [one.uncertainty for one in map(kit.standards.get, names_to_fit(kit)) if one and one.kind != "unknown"]
    effects = {"standards_error": min(float(np.median(stated or [0])), _MOST_ERROR)}
    return effects | ({"repeatability": kit.repeatability} if kit.repeatability else {})


def _with_uncertainty(kit: Kit, factor: float, least: float = 0.0) -> Kit:
    standards = {
        name: one.model_copy(update={"uncertainty": max(factor * one.uncertainty, least)})
        for name, one in kit.standards.items()
    }
    return replace(kit, standards=standards)


@dataclass(frozen=True, eq=False)
class Assumptions:
    detector: str
    effects: Effects
    level: float
    averages: int
    kit: Kit | None  # else one is made for the frequency
    source: Generator | None = None  # a real bench's, never opened: it tells which settings there are
    origin: str = ""  # of the effects

    @classmethod
    def of(
        cls,
        bench: PathLike | None,
        detector: str | None,
        effects: SomeEffects | None,
        kit: Kit | PathLike | None,
        level: Quantity | None,
        averages: int,
        adc: tuple[int | None, Quantity | None],
    ) -> Self:
        """Each option replaces what the bench file says, and that replaces the usual."""
        kit = kit if kit is None or isinstance(kit, Kit) else Kit.load(kit)
        file = Bench(simulator=SimulatorSettings()) if bench == "sim" else read_toml(bench, Bench) if bench else None
        law, dbm, source, known = "diode", LEVEL, None, {}
        if file and file.simulator:
            law = file.simulator.detector
        elif file and bench:
            setup = load_bench(bench)
            law, dbm, source, known = setup.detectors.law, setup.level, setup.generator, _reader_effects(file)
        if isinstance(effects, Effects | Mapping):
            faults, origin = Effects.of(effects), "the effects given"
        elif effects is not None:
            faults, origin = load_effects(str(effects)), f"the {effects} preset" if effects in PRESETS else str(effects)
        elif file and file.simulator:
            faults, origin = file.simulator.effects, str(bench)
        else:
            faults, origin = Effects.of(_USUAL | (_kit_effects(kit) if kit else {})), "the lab preset"
        if adc[0] is not None:
            known["adc_bits"] = adc[0]
        if adc[1] is not None:
            known["adc_range"] = parse(adc[1], "V")
        if (detector or law) == "power" and adc != (None, None):
            warn("power sensors have no ADC of ours, so its bits and range are not used.")
        dbm = dbm if level is None else parse(level, "dBm")
        if source and source.only_levels and dbm not in source.only_levels:
            raise InputError(f"{bench}: its source has the levels {list(source.only_levels)} dBm. Choose one of those.")
        return cls(detector or law, _changed(faults, **known), dbm, Averaging(averages).count, kit, source, origin)

    @property
    def fixed_frequency(self) -> float | None:
        lowest, highest = self.source.frequency_range if self.source else (0, math.inf)
        return lowest if lowest == highest else None

    @property
    def _fixed_level(self) -> bool:
        return bool(self.source and self.source.level_range[0] == self.source.level_range[1])

    def kit_for(self, centre: float) -> Kit:
        """The user's, or else seven standards that suit this frequency and state how far off they are."""
        usual = _with_uncertainty(scaled_kit(simulated_kit(), centre), 0, self.effects.standards_error)
        return self.kit or replace(usual, repeatability=self.effects.repeatability)

    def build(self, junction: str | Wired, seed: int) -> SimulatedBench:
        bench = SimulatedBench(junction, self.detector, "load", seed, self.effects)
        if self.source:
            bench.generator.only_levels = self.source.only_levels
        if self._fixed_level:
            bench.generator.level_range = (self.level, self.level)
        if hertz := self.fixed_frequency:
            bench.generator.frequency_range = (hertz, hertz)
        return bench

    def _upgrades(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """In words, and as the effects that change."""
        effects = self.effects
        if (self._harmonic or -math.inf) > -50:
            yield "filter the source's harmonics to -60 dBc", _FILTERED
        if self.detector != "power" and effects.adc_bits and effects.adc_bits < 16:
            yield "use a 16-bit ADC such as the ADS1115", _FINE_ADC
        if error := effects.standards_error / _BETTER_KIT:
            yield f"use standards that are known within {error:.1g}", {"standards_error": error}

    def _upgraded(self, changes: dict[str, Any]) -> Self:
        kit = _with_uncertainty(self.kit, 1 / _BETTER_KIT) if self.kit and "standards_error" in changes else self.kit
        return replace(self, effects=_changed(self.effects, **changes), kit=kit)

    def changes(self, saturated: bool) -> Iterator[tuple[str, Self]]:
        """What a user could do about this bench, in words and as the bench that it gives."""
        level = self.level + (-_LEVEL_STEP if saturated else _LEVEL_STEP)
        if level <= _MOST_LEVEL and not (self.source and self.source.only_levels):
            yield f"{'lower' if saturated else 'raise'} the level to {level:g} dBm", replace(self, level=level)
        yield from ((words, self._upgraded(changes)) for words, changes in self._upgrades())
        if not self.effects.standards_error and self.averages == 1:
            yield f"average {_MORE_READINGS} readings", replace(self, averages=_MORE_READINGS)

    def all_upgrades(self) -> Iterator[tuple[str, Self]]:
        """Where several faults are of like size, only mending all of them shows."""
        if len(upgrades := dict(self._upgrades())) > 1:
            yield ", and ".join(upgrades), self._upgraded(dict(ChainMap(*upgrades.values())))

    @property
    def _harmonic(self) -> float | None:
        """The strongest, in dBc."""
        both = (self.effects.second_harmonic, self.effects.third_harmonic)
        return max((dbc for dbc in both if dbc is not None), default=None)

    def words(self) -> str:
        effects, full_scale = self.effects, self.build("ring", 0).detectors.full_scale
        adc = f" on a {effects.adc_bits or 16}-bit ADC of {with_prefix(full_scale, 'V')}" * (self.detector != "power")
        source = f"a source of {self.level:g} dBm{' only' * self._fixed_level}"
        source += f" with harmonics of {self._harmonic:g} dBc" if self._harmonic is not None else " with no harmonics"
        source += f" and {effects.wander:g} dB of wander" if effects.wander else " and no wander"
        count = len(names_to_fit(self.kit or simulated_kit()))
        kit = f"{count} standards{f' ({self.kit.name})' if self.kit and self.kit.name else ''}"
        kit += f" that are off by {effects.standards_error:g}" if effects.standards_error else " that are exact"
        averages = f"; {self.averages} averages" * (self.averages > 1)
        return f"{self.detector} detectors{adc}; {source}; {kit}{averages}; the rest as in {self.origin}"
