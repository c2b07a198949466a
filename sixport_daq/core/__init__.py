"""The leaf that everything may import: model, solver, readings, results, units, errors and file basics."""
