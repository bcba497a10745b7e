"""Derivatives on a grid, and simulations and pictures of a PDE."""
