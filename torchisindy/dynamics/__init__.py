"""Running equations forward in compiled code, on the host and without autograd.

Numba compiles the kernels once, and caches them on disk. It is imported on first use.
"""
