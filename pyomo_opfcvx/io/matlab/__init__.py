"""A small evaluator for the MATLAB that case files use. It refuses whatever it does not know."""
