from libc.stdint cimport int64_t


cdef class WorkArrays:
    cdef dict arrays

    cdef void* array(self, str name, int64_t size, int64_t kept=*) except NULL
