"""All that `verify` trusts for a case. No Pyomo model and no solver."""
