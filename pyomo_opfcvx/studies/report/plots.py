from pyomo_opfcvx.studies.report.figures.catalog import figures  # noqa: F401
