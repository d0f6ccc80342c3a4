import pytest


@pytest.fixture(autouse=True)
def no_installed_ipopt(monkeypatch, tmp_path):
    """Make an unnamed IPOPT mean the one in casadi, whatever else the machine has."""
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "idaes"))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
