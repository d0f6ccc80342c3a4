"""IPOPT as an executable that speaks the AMPL protocol."""

from typing import Any


def find_executable(named: Any) -> Any:
    return None


class ExecutableSession:
    pass
