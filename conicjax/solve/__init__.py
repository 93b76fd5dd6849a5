"""The loop that runs a method on an objective, alone or in batches."""
