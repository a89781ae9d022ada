from .event cimport Event, Scratch


cdef struct Hessian:  # H = Σ w u uᵀ, and the gradient is Σ g u
    const double* axes  # [m, m] the rows u
    const double* curvatures  # [m] w, never 0
    const double* slopes  # [m] g


cdef double scatter(const Event* e) noexcept nogil
cdef void plan(Event* e, Scratch* s) noexcept nogil
cdef bint judge(Event* e, Scratch* s, const double* values) noexcept nogil
cdef void restart(Event* e) noexcept nogil
cdef void take_precision(Event* e, Scratch* s, double terms, double constraints) noexcept nogil
cdef void take_jacobian(Event* e, Scratch* s) noexcept nogil
cdef bint accept(
    Event* e, Scratch* s, const double* values, const double* jacobian, const Hessian* hessian
) noexcept nogil
