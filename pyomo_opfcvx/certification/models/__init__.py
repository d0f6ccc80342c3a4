"""A user's Pyomo model as the problem: points and bounds checked against the model itself."""
