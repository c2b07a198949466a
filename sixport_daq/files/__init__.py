"""The formats: text however it was saved, TOML, Touchstone, tables of readings and results."""
