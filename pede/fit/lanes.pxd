from .chunk cimport InstructionSet


cdef const InstructionSet* lane_kernels() noexcept nogil
