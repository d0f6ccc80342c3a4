"""Pyomo models to Clarabel, MOSEK and IPOPT. Knows nothing of power systems."""
