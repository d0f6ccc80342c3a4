"""A primal-dual interior-point method with Hermitian cones and a sparse factorisation.

Importing `method` compiles the kernels or loads them, so go through `compiling.load`.
"""
