"""The OPF block, its formulations, and the transformation that relaxes existing models."""
