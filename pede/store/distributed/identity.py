"""How two machines find out whether they have the same file and the same `pede`."""

from __future__ import annotations

import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from ...mpdef import VERSION
from ...mpmod import InputFile
from ...records.containers import open_regular

PACKAGE = Path(__file__).parents[2]
SAMPLES = 4
SAMPLE_BYTES = 64 << 10


class Signature(NamedTuple):
    """Of a file. It has no modification time, since a copy has another."""

    size: int
    checksum: int


def signature(file: InputFile) -> Signature | None:
    """None unless it is a file that this machine can read. Samples do, or the client would have to read everything.

    They include the end, where gzip keeps a checksum of the content.
    """
    if not isinstance(file.source, Path):
        return None
    try:
        with open_regular(file.source) as opened:
            size, checksum = os.fstat(opened.fileno()).st_size, 0
            for sample in range(SAMPLES):
                start = max(size - SAMPLE_BYTES, 0) * sample // (SAMPLES - 1)
                checksum = crc32(os.pread(opened.fileno(), SAMPLE_BYTES, start), checksum)
    except OSError:
        return None
    return Signature(size, checksum)


def package_checksum(suffix: str) -> int:
    checksum = 0
    for path in sorted(PACKAGE.rglob(f"[!.]*{suffix}")):
        checksum = crc32(path.read_bytes(), checksum)
    return checksum


# Taken on import, since a worker may outlive the files that it was started from. Other versions read it by this name.
BUILD = {
    "version": VERSION,
    "folder": str(PACKAGE),
    "sources": package_checksum(".py"),
    "compiled": package_checksum(EXTENSION_SUFFIXES[-1]),
}
