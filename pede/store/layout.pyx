"""From the labels of a chunk to the indices of the job's parameters."""

import numpy as np

from libc.stdint cimport int32_t

from ..mpdef cimport LabelSlot, find_label
from .chunk cimport ChunkHead, chunk_labels


cdef class Layout:
    """All labels in rising order, and which of them are variable, and the bounds of the modules among those."""

    def __init__(self, labels, variable, modules=None):
        cdef int32_t index
        self.labels, self.variable = labels, variable
        self.known = np.append(labels, [0, 0]).astype(np.int32)
        self.ntgb, self.nvgb = len(labels), np.count_nonzero(variable)
        self.modules = np.array([0, self.nvgb], np.int32) if modules is None else modules
        self.variable_index = np.append(np.where(variable, np.cumsum(variable) - 1, -1), -1).astype(np.int32)
        self.table_bits = (2 * len(labels) + 1).bit_length()
        self.table = np.zeros(1 << self.table_bits, [("label", np.int32), ("index", np.int32)])
        for index in range(self.ntgb):
            find_label(&self.table[0], self.table_bits, self.known[index])[0] = LabelSlot(self.known[index], index)

    def __reduce__(self):
        return Layout, (self.labels, self.variable, self.modules)

    cdef void look_up(self, const ChunkHead* chunk, int32_t* indices) noexcept nogil:
        """The total index of each id of the chunk."""
        cdef const int32_t* labels = chunk_labels(chunk)
        cdef const LabelSlot* slot
        cdef const int32_t* known = &self.known[0]
        cdef int32_t id, index = self.ntgb
        indices[0] = index
        for id in range(1, chunk.ids):
            index += 1  # the labels of a module follow each other
            if known[index] != labels[id]:
                slot = find_label(&self.table[0], self.table_bits, labels[id])
                index = slot.index if slot.label else self.ntgb
            indices[id] = index
