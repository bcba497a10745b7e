"""What to try and what to keep: the stage loop, its solvers, and the choice of terms."""
