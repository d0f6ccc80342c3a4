"""Many cases or scenarios: running, resuming, tables, figures and the report."""
