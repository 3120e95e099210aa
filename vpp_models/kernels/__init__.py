"""Exact dispatch and commitment by dynamic programming, compiled with Numba."""
