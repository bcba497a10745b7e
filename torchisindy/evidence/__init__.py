"""How data judges equations: regression rows with their weights, or a training loss."""
