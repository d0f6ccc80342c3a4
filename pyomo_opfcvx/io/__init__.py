"""Case files, case names and dictionaries to validated Egret `ModelData`."""

from pyomo_opfcvx.io.catalog import case_names, case_path
from pyomo_opfcvx.io.reader import CASE_SUFFIXES, read_case
from pyomo_opfcvx.io.validation import validate

__all__ = ["CASE_SUFFIXES", "case_names", "case_path", "read_case", "validate"]
