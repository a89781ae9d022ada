"""The storage of the factor, and its start values: the matrix in the order of elimination."""

import numpy as np


cdef class FactorPanels:
    """Zeros in the shape of an `Analysis`."""

    def __init__(self, analysis):
        self.values = np.zeros(analysis.elements)
        self.rows, self.row_starts, self.value_starts = analysis.rows, analysis.row_starts, analysis.value_starts
        self.columns, self.panel_of = analysis.columns, analysis.panel_of
        self.source, self.target, self.first, self.end = analysis.segments
        self.widest = analysis.widths.max()

    cdef Panel panel(self, int64_t number) noexcept nogil:
        cdef Panel panel
        panel.values = &self.values[self.value_starts[number]]
        panel.rows = &self.rows[self.row_starts[number]]
        panel.height = self.row_starts[number + 1] - self.row_starts[number]
        panel.width = self.columns[number + 1] - self.columns[number]
        return panel

    def load(self, matrix, const int64_t[::1] position, int64_t first_module, int64_t end_module):
        """Copy these block rows of a `SparseMatrix`. Parameter i becomes row and column position[i]."""
        cdef const int32_t[::1] modules = matrix.pattern.modules, partners = matrix.pattern.columns
        cdef const int32_t[::1] block_offsets = matrix.block_offsets
        cdef const int64_t[::1] starts = matrix.pattern.starts, panel_starts = matrix.panel_starts
        cdef const double[::1] data = matrix.data
        cdef int64_t module, block, row, column, rows, columns, stride
        cdef const double* origin
        with nogil:
            for module in range(first_module, end_module):
                row, rows = position[modules[module]], modules[module + 1] - modules[module]
                stride = (panel_starts[module + 1] - panel_starts[module]) // rows
                for block in range(starts[module], starts[module + 1]):
                    column = position[modules[partners[block]]]
                    columns = modules[partners[block] + 1] - modules[partners[block]]
                    origin = &data[panel_starts[module] + block_offsets[block]]
                    if row >= column:
                        put_block(self.panel(self.panel_of[column]), row, column, rows, columns, origin, stride, 1)
                    else:
                        put_block(self.panel(self.panel_of[row]), column, row, columns, rows, origin, 1, stride)


cdef inline void put_block(Panel panel, int64_t row, int64_t column, int64_t rows, int64_t columns,
                           const double* origin, int64_t row_step, int64_t column_step) noexcept nogil:
    cdef double* place = panel.values + find_row(&panel, row, 0) * panel.width + column - panel.rows[0]
    cdef int64_t i, j
    for i in range(rows):
        for j in range(columns):
            place[i * panel.width + j] = origin[i * row_step + j * column_step]
