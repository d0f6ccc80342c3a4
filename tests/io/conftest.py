import pytest

from pyomo_opfcvx.io import read_case


@pytest.fixture
def read_text(tmp_path):
    """Write text or bytes to a file, and return the data that is read from it."""

    def read(content, name="ring.m"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_case(path).data

    return read
