"""State types, statuses, stopping rules, and the map between pytrees and vectors."""
