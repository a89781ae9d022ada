# The public name under which Cython code gets AVPROD.

from ..algebra.avprod cimport Panels  # no-cython-lint
