"""FUMILI on the NIST StRD problems: both starts, and the same options for all."""

import nist
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pede.fumili import least_squares

pytestmark = pytest.mark.skipif(not nist.FOLDER.is_dir(), reason="the NIST StRD files are absent")


@pytest.mark.parametrize("derivatives", ["numerical", "analytic"])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_certified_values(name, start, derivatives):
    problem = nist.read(name)
    jac = problem.jacobian if derivatives == "analytic" else None
    fit = least_squares(problem.residuals, problem.starts[start], jac, eps=1e-6)
    assert fit.success, fit.message
    assert_allclose(fit.x, problem.certified, rtol=1e-6)
    # The residuals of Lanczos1 are 1e-13 of its data, so rounding the data moves their sum of squares by 0.1 %.
    assert_allclose(problem.deviations_of(fit), problem.deviations, rtol=3e-3 if name == "Lanczos1" else 1e-5)


@pytest.mark.parametrize("name", nist.MODELS)
def test_success_means_a_minimum_wherever_the_fit_is_cut_off(name):
    problem = nist.read(name)
    for max_nfev in (3, 10, 30):
        fit = least_squares(problem.residuals, problem.starts[0], problem.jacobian, max_nfev=max_nfev)
        assert fit.nfev <= max_nfev
        if fit.success:
            assert np.all(np.abs(fit.x - problem.certified) < 0.02 * problem.deviations)
        else:
            assert fit.status == 0
