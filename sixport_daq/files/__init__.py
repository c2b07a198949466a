"""Readings and results on disk."""
