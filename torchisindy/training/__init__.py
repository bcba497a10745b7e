"""Growing and pruning an `ISINDy` while an optimizer trains it. Lightning is imported only here."""
