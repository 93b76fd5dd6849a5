"""One problem: `minimize`, `Solver`, and what can be read from a result."""
