"""Taking readings: set, settle, read and record, with RF off whatever happens."""
