"""What really leaves an emulated generator."""

from sixport_daq.sim.bench import physics_of


def watch_connector(bench):
    """A list that gains each frequency and level that is delivered from now on."""
    physics = physics_of(bench)
    delivered, change = [], physics.change

    def noting(**changes):
        change(**changes)
        if physics.now.on:
            delivered.append((physics.now.frequency, physics.now.level))

    physics.change = noting
    return delivered
