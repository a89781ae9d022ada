"""Where decoded chunks are kept: in memory up to a budget, then in a scratch file, then nowhere."""

from __future__ import annotations

import mmap
import os
import threading
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..mpdef import Bytes

SLAB_BYTES = 64 << 20  # large allocations get huge pages, which are much cheaper to touch
SMALL_BYTES = 2 << 20


@dataclass
class Chunk:
    file: int  # from 0
    first: int  # records of the file before the chunk's frame
    start: int  # position in the frame
    records: int
    size: int
    data: Bytes | None = None
    offset: int | None = None  # in the scratch file. With neither, the chunk must be decoded again.


class Budget:
    """Bytes of memory, which several storages may share."""

    def __init__(self, size: int) -> None:
        self.left = size
        self._lock = threading.Lock()

    def take(self, size: int) -> bool:
        with self._lock:
            granted = size <= self.left
            self.left -= size * granted
            return granted

    def give_back(self, size: int) -> None:
        with self._lock:
            self.left += size


class ChunkStorage:
    """Threads may use it at once."""

    def __init__(self, budget: int | Budget) -> None:
        self.budget = budget if isinstance(budget, Budget) else Budget(budget)
        self.in_memory = 0
        self.spilled = 0
        self.trouble = ""  # why there is no more scratch space
        self._lock = threading.Lock()
        self._slab: Bytes = np.zeros(0, np.uint8)
        self._scratch: IO[bytes] | None = None

    def close(self) -> None:
        self.budget.give_back(self.in_memory)
        self.in_memory, self._slab = 0, np.zeros(0, np.uint8)
        if self._scratch is not None:
            self._scratch.close()

    def allocate(self, size: int) -> Bytes | None:
        """Memory that lasts, while the budget does."""
        with self._lock:
            if not self.budget.take(size):
                return None
            self.in_memory += size
            if self.in_memory <= SMALL_BYTES:
                return np.empty(size, np.uint8)
            if len(self._slab) < size:
                self._slab = np.empty(max(size, min(SLAB_BYTES, self.budget.left + size)), np.uint8)
            data, self._slab = self._slab[:size], self._slab[-(-size // 64) * 64 :]
            return data

    def spill(self, data: Bytes) -> int | None:
        """Write a chunk to the scratch file and return its offset, or None if that fails."""
        import tempfile

        folder = os.environ.get("TMPDIR")
        try:
            with self._lock:
                if self.trouble:
                    return None
                if self._scratch is None:
                    # The file has no name, so it is gone with the process however that ends
                    self._scratch = tempfile.TemporaryFile(dir=folder or None, buffering=0)  # noqa: SIM115
                offset = self.spilled
                self.spilled += -(-len(data) // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY
            done = 0
            while done < len(data):
                done += os.pwrite(self._scratch.fileno(), data[done:].data, offset + done)
        except OSError as error:
            self.trouble = f"{folder or 'the temporary folder'}: {error.strerror}"
            return None
        return offset

    def evict(self, chunks: list[Chunk], size: int) -> None:
        """Move about `size` bytes to the scratch file, slab by slab so that the memory is really freed."""
        slabs: dict[int, list[Chunk]] = {}
        for chunk in chunks:
            if chunk.data is not None:
                slabs.setdefault(id(chunk.data.base), []).append(chunk)
        aim, self._slab = self.in_memory - size, np.zeros(0, np.uint8)
        while slabs and self.in_memory > aim:
            for chunk in slabs.popitem()[1]:
                if chunk.data is None or (offset := self.spill(chunk.data)) is None:
                    return
                chunk.data, chunk.offset = None, offset
                self.in_memory -= chunk.size
                self.budget.give_back(chunk.size)

    def recall(self, chunks: list[Chunk]) -> None:
        """Bring spilled chunks back into memory, as far as the budget now goes."""
        for chunk in chunks:
            if chunk.offset is not None and (data := self.allocate(chunk.size)) is not None:
                np.copyto(data, np.asarray(self.fetch([chunk])[0]))
                chunk.data, chunk.offset = data, None

    def fetch(self, chunks: list[Chunk]) -> list[Bytes | None]:
        """The data of `chunks`. Spilled ones are mapped, and count as memory only while the arrays live."""
        found = [chunk.data for chunk in chunks]
        spilled = sorted((chunk.offset, index) for index, chunk in enumerate(chunks) if chunk.offset is not None)
        if spilled:
            assert self._scratch is not None
            # One mapping for all, because each holds a file descriptor
            low, high = spilled[0][0], spilled[-1][0] + chunks[spilled[-1][1]].size
            mapping = mmap.mmap(self._scratch.fileno(), high - low, offset=low, access=mmap.ACCESS_READ)
            for offset, index in spilled:
                found[index] = np.frombuffer(mapping, np.uint8, chunks[index].size, offset - low)
        return found
