import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """The folder of public test models."""
    if "JAXTAU_TEST_DATA" not in os.environ:
        pytest.skip("JAXTAU_TEST_DATA is not set")
    return Path(os.environ["JAXTAU_TEST_DATA"])
