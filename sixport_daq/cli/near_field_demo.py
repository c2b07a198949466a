"""Until its last importer has moved."""

import sys

from sixport_daq.cli import demos

sys.modules[__name__] = demos
