"""The search for factors: which functions an equation needs, and the numbers inside them."""
