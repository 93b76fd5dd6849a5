"""The vocabulary: methods, statuses, bounds, and the map between pytrees and vectors."""
