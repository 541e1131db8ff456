import os
from functools import partialmethod
from importlib.metadata import version
from pathlib import Path

import pytest
from click.testing import CliRunner, Result
from hypothesis import HealthCheck, settings

settings.register_profile(
    "dvq", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("dvq")

ROOT = Path(__file__).parent.parent

# For `.ci/installs lowest`: later clicks give the two streams both apart and together.
if version("click").startswith("8.1."):
    CliRunner.__init__ = partialmethod(CliRunner.__init__, mix_stderr=False)
    Result.output = property(lambda result: result.stderr + result.stdout)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "test_data" in item.fixturenames:
            item.add_marker(pytest.mark.public_data)


@pytest.fixture(scope="session")
def test_data():
    """The folder of public test pictures and vectors, which is not part of the project."""
    folder = Path(os.environ.get("DVQ_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no public test data: docs/papers/data.md says how to get it")
    return folder.resolve()
