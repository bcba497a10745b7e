"""The proposers of `fit_pde`, and the order in which they are asked."""
