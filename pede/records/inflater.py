"""Read a gzip file of any number of members."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from zlib_ng import gzip_ng, zlib_ng

from ..mpdef import Bytes
from .faults import Unreadable

OUTPUT_BYTES = 1 << 20  # at a time, so that they are copied within the cache
SALVAGE_BYTES = 16 << 10  # of compressed input at a time, which gives 17 MB at most
GZIP_WINDOW = 31  # zlib's code for a stream with the gzip header and trailer


def inflate(file: io.FileIO) -> Iterator[Bytes]:
    """The content in pieces, which are made without the GIL. The bytes before a damaged place are kept."""
    delivered = 0
    try:
        with gzip_ng.GzipNGFile("", "rb", fileobj=file) as stream:
            while content := stream.read1(OUTPUT_BYTES):
                delivered += len(content)
                yield np.frombuffer(content, np.uint8)
        return
    except EOFError:
        failure = Unreadable("cannot be read: the gzip data are cut short")
    except (OSError, zlib_ng.error) as error:  # type: ignore[misc]
        failure = Unreadable(f"cannot be read: the gzip data are damaged ({error})", garbled=True)
    # The read that failed has taken its sound bytes with it
    file.seek(0)
    for content in up_to_the_damage(file):
        yield np.frombuffer(content, np.uint8)[delivered:]
        delivered = max(delivered - len(content), 0)
    raise failure


def up_to_the_damage(file: io.FileIO) -> Iterator[bytes]:
    """Exact to the byte. Not for sound files: zlib holds the GIL to grow its output, and each member costs a loop."""
    waiting, step = b"", SALVAGE_BYTES
    member: Any = zlib_ng.decompressobj(GZIP_WINDOW)
    while step and (waiting := waiting or file.read(SALVAGE_BYTES)):
        if member.eof:
            if not (waiting := waiting.lstrip(b"\0")):  # zeros may follow a member
                continue
            member = zlib_ng.decompressobj(GZIP_WINDOW)
        before = member.copy()
        try:
            yield member.decompress(waiting[:step])
            waiting = member.unused_data + waiting[step:]
        except zlib_ng.error:  # type: ignore[misc]
            member, step = before, step // 2
