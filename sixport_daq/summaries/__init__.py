"""Sweeps and calibrations in figures and words."""
