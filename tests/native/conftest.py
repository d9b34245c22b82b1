import shutil

import pytest


def pytest_runtest_setup(item):
    """Skip only if there is no compiler. Otherwise a missing kernel is a failure."""
    if not (shutil.which("c++") or shutil.which("g++")):
        pytest.skip("no compiler, so no kernel")
