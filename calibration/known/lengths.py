"""Adapters, cables and attenuators in front of standards. Each has one delay and one loss, which the fit finds."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from sixport_daq.calibration.known.medium import CUTOFF_OR_THE_KITS, Medium
from sixport_daq.core.arrays import Array
from sixport_daq.core.media import guide_frequency
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.files.toml import Section, in_decibels, in_unit

DELAY, LOSS = 0, 1  # places among a length's two parameters
_NEPERS_PER_DB = np.log(10) / 20  # of an amplitude
_ROUGH_DELAY, _LEAST_DELAY = 0.1, 3e-12  # the uncertainty of a delay where none is stated: this share, and this much
_ROUGH_LOSS, _ROUGH_ATTENUATION, _LEAST_LOSS = 0.5, 0.05, 0.1  # the same for the loss, in dB
_LOSS_AT = 1e9  # Hz


class Length(Section):
    """One `[lengths.NAME]` table. All is one way."""

    medium: Medium = Field(Medium(), exclude=True)  # the kit's
    cutoff: Annotated[float, CUTOFF_OR_THE_KITS] = Field(None, validate_default=True)
    delay: Annotated[float, in_unit("s"), Field(ge=0, le=1e-6)] = 0.0
    length: Annotated[float, in_unit("m"), Field(ge=0, le=200)] = 0.0
    velocity_factor: float = Field(0.7, gt=0, le=1)  # that of PTFE; unless it is stated, air fills a guide
    loss: Annotated[float, in_decibels(), Field(ge=0, le=30)] = 0.0  # at 1 GHz, rising as the root of the frequency
    attenuation: Annotated[float, in_decibels(), Field(ge=0, le=30)] = 0.0  # the same at all frequencies
    delay_uncertainty: Annotated[float, in_unit("s"), Field(gt=0)] | None = None
    loss_uncertainty: Annotated[float, in_decibels(), Field(gt=0, le=10)] | None = None

    @model_validator(mode="after")
    def _has_one_delay(self) -> Self:
        if len(self.model_fields_set & {"delay", "length"}) != 1:
            raise ValueError(
                'give either its `delay`, like "60 ps", or its `length`, like "13 mm". A rough one will do.'
            )
        return self

    @property
    def nominal(self) -> Array:
        """(2,): the delay in seconds, and the loss at 1 GHz in dB."""
        in_air = self.cutoff and "velocity_factor" not in self.model_fields_set
        delay = self.delay + self.length / ((1.0 if in_air else self.velocity_factor) * LIGHT_SPEED)
        return np.array([delay, self.loss + self.attenuation])

    @property
    def uncertainty(self) -> Array:
        loss = _ROUGH_LOSS * self.loss + _ROUGH_ATTENUATION * self.attenuation + _LEAST_LOSS
        delay = _ROUGH_DELAY * self.nominal[DELAY] + _LEAST_DELAY
        return np.array([self.delay_uncertainty or delay, self.loss_uncertainty or loss])

    def exponent(self, frequency: Array) -> Array:
        """ln(Γ in front / Γ behind) = -2 (attenuation + loss √(f / 1 GHz) + j 2π √(f² - f_c²) delay)."""
        decibels = self.attenuation + self.loss * np.sqrt(frequency / _LOSS_AT)
        return np.asarray(-2 * (_NEPERS_PER_DB * decibels + self._turning(frequency) * self.nominal[DELAY]))

    def slopes(self, frequency: Array) -> Array:
        """(frequencies, 2): the change of the exponent for one uncertainty of the delay, and of the loss."""
        course = np.ones_like(frequency) if self.attenuation else np.sqrt(frequency / _LOSS_AT)
        return np.asarray(-2 * np.column_stack([self._turning(frequency), _NEPERS_PER_DB * course]) * self.uncertainty)

    def _turning(self, frequency: Array) -> Array:
        return np.asarray(2j * np.pi * guide_frequency(frequency, self.cutoff))


@dataclass(frozen=True, eq=False)
class Lengths:
    """A kit's lengths in the fit. Each load is defined as its nominal Γ times exp(basis · κ), and κ costs |κ|²."""

    names: tuple[str, ...]
    basis: Array  # (frequencies, loads, 2 x lengths)
    kappa: Array  # κ (2 x lengths,): each delay and loss less its nominal value, in units of its uncertainty

    def of(self, frequencies: Array | slice = slice(None), loads: Array | slice = slice(None)) -> "Lengths":
        return replace(self, basis=self.basis[frequencies][:, loads])
