"""Running equations forward in compiled code, on the host and without autograd.

Numba is imported on first use, and `compiling.py` says when it compiles.
"""
