"""Fields as evidence: the weak form of a PDE."""
