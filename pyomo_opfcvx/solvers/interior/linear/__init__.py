"""A multifrontal L D L' factorisation of quasi-definite matrices, without pivoting."""
