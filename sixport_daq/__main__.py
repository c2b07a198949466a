"""`python -m sixport_daq`, for when the `sixport` command is not on the path."""

from sixport_daq.cli import main

main()
