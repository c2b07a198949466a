"""From a bench file's tables to drivers."""

from collections.abc import Callable
from typing import Any

from sixport_daq.config.bench import AnyDetectors, AnyGenerator
from sixport_daq.drivers.interfaces import Detectors, Generator
from sixport_daq.drivers.manual import ManualGenerator
from sixport_daq.drivers.power_meters import PowerMeters
from sixport_daq.drivers.scanner import Scanner
from sixport_daq.drivers.scpi_generator import ScpiGenerator
from sixport_daq.drivers.serial_adc import SerialAdc
from sixport_daq.drivers.synthhd import SynthHD
from sixport_daq.drivers.text_stream import TextStream

_GENERATORS: dict[str, Callable[[Any], Generator]] = {
    "scpi": ScpiGenerator,
    "synthhd": SynthHD,
    "manual": ManualGenerator,
}
_DETECTORS: dict[str, Callable[[Any], Detectors]] = {
    "serial-adc": SerialAdc,
    "text-stream": TextStream,
    "power-meters": PowerMeters,
    "scanner": Scanner,
}


def make_drivers(generator: AnyGenerator, detectors: AnyDetectors) -> tuple[Generator, Detectors]:
    return _GENERATORS[generator.driver](generator), _DETECTORS[detectors.driver](detectors)
