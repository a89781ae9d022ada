"""A sample of the input records, whose size is bounded in bytes."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..mpdef import PedeError
from ..mpmod import InputFile
from ..records.reader import RecordReader


def first_records(files: Sequence[tuple[InputFile, int]], size: int) -> list[InputFile]:
    """The start of each file, in memory: about `size` bytes in all, and at most as many records as are given with it.

    Files that cannot be read here are left out, as those may be that only Dask workers see. Damaged records stay in.
    """
    buffer, found = np.empty(size // max(len(files), 1) // 8 * 8, np.uint8), []
    for file, most in files:
        with suppress(PedeError), RecordReader(file.source, file.name, most=most) as reader:
            if (frame := reader.read(buffer)) is not None:
                found.append(InputFile(frame.unpacked()[0], file.name))
    return found
