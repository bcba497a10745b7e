"""Expand, screen, solve and prune: the one search behind `fit` and `train`."""
