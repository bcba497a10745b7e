"""The objectives that judge candidates: of rows, of simulations, and of fields."""
