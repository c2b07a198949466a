"""Sweeps, and judging them against limits or a known device."""
