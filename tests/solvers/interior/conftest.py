import pytest

from pyomo_opfcvx.solvers.interior import compiling


@pytest.fixture(autouse=True, scope="package")
def compiled_once():
    """Under the lock, so that test workers do not each compile."""
    compiling.load()
