"""What really leaves an emulated generator."""


def watch_connector(bench):
    """A list that gains each frequency and level that is delivered from now on."""
    delivered, change = [], bench._change

    def noting(**changes):
        change(**changes)
        if bench._now.on:
            delivered.append((bench._now.frequency, bench._now.level))

    bench._change = noting
    return delivered
