"""The OPF block, its costs and its formulations."""
