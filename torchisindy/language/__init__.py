"""What equations are made of: terms, expressions, and the names that spell them."""
