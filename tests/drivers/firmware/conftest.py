import pytest

from tests.drivers.firmware.board import build, missing_tools
from tests.helpers import skip_for_want_of


@pytest.fixture(scope="session")
def board_command(tmp_path_factory):
    if missing := missing_tools():
        skip_for_want_of(
            f"the AVR toolchain is missing ({', '.join(missing)}); on Debian install gcc-avr avr-libc "
            "arduino-core-avr arduino-mk libsimavr-dev libelf-dev"
        )
    return build(tmp_path_factory.mktemp("firmware"))
