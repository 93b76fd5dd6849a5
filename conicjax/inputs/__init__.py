"""Reading inputs as people bring them. Every entry point does so here."""
