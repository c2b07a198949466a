"""What a generator cannot or may not do."""

from collections.abc import Iterable

from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency, format_span
from sixport_daq.drivers import Generator


def check_settings(
    generator: Generator, name: str, max_level: float, frequencies: Iterable[float], levels: Iterable[float]
) -> None:
    lowest, highest = generator.frequency_range
    for frequency in frequencies:
        if lowest == highest != frequency:
            raise InputError(
                f"the {name} is fixed at {format_frequency(lowest)}, not {format_frequency(frequency)}. "
                "Leave the frequency out, or change `frequency` in the bench file."
            )
        if not lowest <= frequency <= highest:
            span = format_span(lowest, highest)
            raise InputError(f"{format_frequency(frequency)} is outside the range of the {name} ({span}).")
    lowest, highest = generator.level_range
    for level in levels:
        if lowest == highest != level:
            raise InputError(
                f"the {name} is fixed at {lowest:g} dBm, not {level:g} dBm. If a knob or an "
                "attenuator can change that, set fixed_level = false in the bench file."
            )
        if level > max_level:
            raise InputError(f"{level:g} dBm is above max_level ({max_level:g} dBm). Lower it, or raise max_level.")
        if not lowest <= level <= highest:
            raise InputError(f"{level:g} dBm is outside the range of the {name} ({lowest:g} to {highest:g} dBm).")
        if (only := generator.only_levels) and level not in only:
            choices = ", ".join(f"{one:g}" for one in only)
            raise InputError(f"the {name} cannot give {level:g} dBm. Choose from {choices} dBm.")
