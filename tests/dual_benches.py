from tests.benches import *  # noqa: F403  # MOVED
