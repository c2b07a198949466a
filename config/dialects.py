"""The keys of a bench file's `commands` tables. Each is defined with its driver."""

from sixport_daq.drivers.power_meters import MeterDialect
from sixport_daq.drivers.scpi_generator import GeneratorDialect

__all__ = ["GeneratorDialect", "MeterDialect"]
