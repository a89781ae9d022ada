from ..readc cimport Fault, Record


cdef int zeros_needed(const Record* record) noexcept nogil
cdef Fault blame(const Record* record, Fault fault) noexcept nogil
