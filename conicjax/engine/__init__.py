"""One turn of a solve, when to stop, and the loops that repeat the turn."""
