"""The search under any loss, which it knows only by evaluating it."""
