"""Pyomo models to conic solvers and IPOPT. Knows nothing of power systems."""
