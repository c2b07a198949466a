"""A plug-in, not part of conftest.py: pytest would take the FILE of `--bench FILE` for tests before it read that."""


def pytest_addoption(parser):
    parser.addoption(
        "--bench", metavar="FILE", help="only run a smoke test, on the real instruments of this bench file"
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--bench"):
        items[:] = [item for item in items if item.name == "test_smoke"]
