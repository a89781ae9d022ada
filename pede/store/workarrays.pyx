"""Named scratch memory for compiled code, which grows on demand and is freed with its owner."""

import numpy as np

from libc.stdint cimport int64_t, uintptr_t


cdef class WorkArrays:
    def __cinit__(self):
        self.arrays = {}

    cdef void* array(self, str name, int64_t size, int64_t kept=0) except NULL:
        """The work array `name`, of at least `size` bytes; a new one is zero but for `kept` bytes of the old.

        It starts on a cache line. Pages that are never touched cost nothing.
        """
        old = self.arrays.get(name)
        if old is None or len(old) < size:
            raw = np.zeros(size + size // 4 + 72, np.uint8)
            self.arrays[name] = raw[-raw.ctypes.data % 64:]
            if kept:
                self.arrays[name][:kept] = old[:kept]
        return <void*><uintptr_t>self.arrays[name].ctypes.data
