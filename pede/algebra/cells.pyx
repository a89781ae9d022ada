# distutils: extra_compile_args = -O1
"""The constants of csrc/cells.h, for Python."""

cdef extern from "cells.h":
    enum:
        C_CELL "CELL"
        C_MAX_MODULE "MAX_MODULE"

CELL = C_CELL
MAX_MODULE = C_MAX_MODULE
