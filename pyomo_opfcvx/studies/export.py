from pyomo_opfcvx.studies.tables.markup import format_table  # noqa: F401
