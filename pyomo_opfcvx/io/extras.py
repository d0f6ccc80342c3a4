"""The optional packages that read other tools' formats."""

import importlib
from types import ModuleType

from pyomo_opfcvx.errors import CaseError


def require(package: str, extra: str, source: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        cause = "" if error.name == package else f" (it fails to load: {error})"
        raise CaseError(
            f"{source}: reading {what} needs the package {package}{cause}; install the `{extra}` "
            f"extra: pip install 'pyomo-opfcvx[{extra}]'"
        ) from None
