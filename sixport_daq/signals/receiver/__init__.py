"""The six-port as a receiver: from a capture and its training symbols to all its symbols.

`search` finds the training, `fit` learns the `front` end from it, `tracking` follows the signal by its decisions, and
`lock` says where those cannot be trusted. `receiver` runs them in turn.
"""
