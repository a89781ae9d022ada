import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(params=["tuned", "portable"])
def instruction_set(request, monkeypatch):
    """Run a test with the best code for this CPU, and with the portable one."""
    if request.param == "portable":
        monkeypatch.setenv("PEDE_PORTABLE", "1")
