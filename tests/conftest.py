import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(params=["tuned", "avx2", "portable"])
def instruction_set(request, monkeypatch):
    """Run a test with the best code for this CPU, with no more than AVX2, and with the portable one."""
    if request.param != "tuned":
        monkeypatch.setenv("PEDE_PORTABLE", "1" if request.param == "portable" else request.param)
