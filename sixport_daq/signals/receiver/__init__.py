"""The six-port as a receiver: from a capture and its training symbols to all its symbols.

`samples` finds the training, `fit` learns the `front` end from it, and `tracking` follows the signal by its decisions.
`receiver` runs them in turn.
"""
