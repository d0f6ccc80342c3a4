"""Pyomo expressions as linear forms and cones. Knows nothing of power systems or solvers."""
