"""The experiments of J. Choi, "Iterative Sparse Identification of Nonlinear Dynamics"."""
