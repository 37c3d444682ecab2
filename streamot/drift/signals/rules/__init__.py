"""Rules about columns that the user states, because they cannot be learned from data."""
