"""IPOPT, as the library in casadi or as an executable."""
