"""What kind of file a user gave, by what it holds."""

import zipfile
from pathlib import Path

from sixport_daq.files.storage import PathLike, read_bytes
from sixport_daq.files.workbook import is_workbook


def is_calibration(path: PathLike) -> bool:
    """It is a zip file, but so is a workbook."""
    from sixport_daq.files.table import MAX_BYTES

    if not zipfile.is_zipfile(path):
        return False
    return Path(path).stat().st_size > MAX_BYTES or not is_workbook(read_bytes(path, MAX_BYTES))
