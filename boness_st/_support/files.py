"""Tell files apart."""

import os
import zlib
from pathlib import Path


def file_signature(path: Path) -> str:
    """Tells files apart by their size and their ends, which is quick and survives a copy."""
    with path.open("rb") as file:
        start, size = file.read(2**16), file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 2**16))
        return f"{size}:{zlib.crc32(start + file.read()):08x}"
