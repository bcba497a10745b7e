"""The differentiable parts: a library of terms, a sparse head, and their optimizer."""
