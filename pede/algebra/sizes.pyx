# distutils: extra_compile_args = -O1
"""The constants of csrc/sizes.h, for Python."""

cdef extern from "sizes.h":
    enum:
        C_CELL "CELL"
        C_MAX_MODULE "MAX_MODULE"
        C_SIDES "SIDES"
        C_LONGEST "LONGEST"

CELL, MAX_MODULE, SIDES, LONGEST = C_CELL, C_MAX_MODULE, C_SIDES, C_LONGEST
