"""A simulated dual six-port: two junctions on one switched feed, with a two-port between them."""
