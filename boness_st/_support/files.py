"""Tell files apart."""

import zlib
from pathlib import Path

END = 2**16


def file_signature(path: Path) -> str:
    """As "size:checksum of both ends:checksum of all". It survives a copy."""
    with path.open("rb") as file:
        start = file.read(END)
        whole = zlib.crc32(start)
        while part := file.read(2**20):
            whole = zlib.crc32(part, whole)
        size = file.tell()
        file.seek(max(0, size - END))
        return f"{size}:{zlib.crc32(start + file.read()):08x}:{whole:08x}"


def short(signature: str) -> str:
    """The size and the ends, which is all that releases before 0.4 stored."""
    return ":".join(signature.split(":")[:2])
