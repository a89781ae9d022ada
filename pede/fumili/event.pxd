# The state of one fit.

cpdef enum Status:  # the numbers that users see; outcome.py words them
    RUNNING = -9
    STOPPED = -7
    NOT_A_MINIMUM = -6
    BAD_START = -5
    NOT_FINITE = -4
    INFEASIBLE = -3
    SINGULAR = -2
    NO_PROGRESS = -1
    OUT_OF_CALLS = 0
    CONVERGED = 1
    ROUNDING = 2
    TOLERANCE = 3


cdef enum Phase:
    STARTING
    SEARCHING
    FINISHING  # the trial point is the answer, unless the model objects to it


cdef enum Precision:
    ASSUMED  # to be that of float64
    DOUBTED  # a step failed whose gain float32 would not show
    MEASURED


cdef struct Tolerances:  # 0 turns one off
    double eps, xtol, ftol, gtol


cdef struct Event:
    # The model has n terms, then k constraints, as functions of m parameters.
    Py_ssize_t n, k, m
    bint likelihood
    bint newton  # Z + S is the Hessian of the likelihood, which the driver supplies
    const Tolerances* tolerances
    double eps  # the loosest of them at x, in σ
    double rank_tolerance  # a column is dependent if no more than this share of its length is its own

    double term_precision, constraint_precision  # the relative rounding errors of the model
    Precision precision

    double* x  # [m] the last point accepted
    double* values  # [n + k] the model there
    double* jacobian  # [n + k, m]
    double* triangle  # [m, m + 1] the factor of the n terms
    double* norms  # [m] the diagonal of Z for the n terms
    double* lower  # [m + k] limits of the parameters, then of the slack variables
    double* upper
    signed char* side  # [m + k] -1 or 1: fixed at its lower or upper limit; 0: free

    double* trial  # [m] where the model is wanted next
    double* step  # [m]
    double* multipliers  # [k] as the step predicts them
    double* last_step  # [m]
    double* box  # [m] half the sides
    double* first_box  # [m]
    const double* x_scale  # [m] or NULL; NaN asks for 1 / √Zᵢᵢ
    double damping  # a step in the box also minimises  ½ damping Σ (dᵢ/boxᵢ)²

    double* weights  # [k] 1 / σᵣ²
    double* path  # [3, m] the minima for the last three values of T
    double penalty  # T
    double last_violation
    int stages, fresh_stages, reweighings  # fresh: since the weights last changed

    double* secants  # [2m + 2, m + 1] rows (u, w) of  S = Σ w u uᵀ
    Py_ssize_t secant_count
    bint curved  # whether to add S to Z

    double* covariance  # [m, m]
    double first_scale  # the scatter of the residuals at the start, at most 1
    double predicted, gain, ratio  # the fall of Φ that the step promises, the true one, and its share
    double noise  # the rounding error of Φ
    double distance, least_distance  # to the minimum, in σ
    int stalls  # trials since the last measurable progress
    int corrections  # of the present step
    bint met_nan  # since the last measurable progress
    Phase phase
    Status status, pending_status  # the second becomes the first after the last evaluation


cdef struct Scratch:
    double* face  # [m, m + 1] the factor for the free parameters
    double* shifted_triangle  # [m, m + 1]
    double* shifted  # [n + k]
    double* row  # [m + 1]
    double* move  # [m + k]
    double* point  # [m + k] the step, then the slack variables
    double* low  # [m + k] the limits of `point`
    double* high
    double* norms  # [m]
    double* gradient  # [m + k]
    double* saved  # [m + k] a step and its multipliers


cdef inline double residual(const Event* e, const double* values, Py_ssize_t j) noexcept nogil:
    """∂cost/∂fⱼ. With 1 for a term −ln pⱼ, the formulas for chi2 give the gradient and Z of the likelihood."""
    return 1.0 if e.likelihood else values[j]


cdef inline double* normal(const Event* e, Py_ssize_t r) noexcept nogil:
    """The gradient of constraint r."""
    return e.jacobian + (e.n + r) * e.m


cdef double column_norm(const Event* e, const double* jacobian, Py_ssize_t i) noexcept nogil
cdef double excess(const Event* e, Py_ssize_t r, double value) noexcept nogil
cdef double violation(const Event* e, const double* values) noexcept nogil
cdef double reduction(const Event* e, const double* values) noexcept nogil
cdef double rounding_error(const Event* e, Py_ssize_t j) noexcept nogil
cdef double objective_noise(const Event* e) noexcept nogil
