"""The plan, the pool of candidates, and one file for each proposer."""
