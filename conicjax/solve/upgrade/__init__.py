"""Opening the saved states of earlier releases."""
