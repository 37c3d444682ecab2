"""The features that the shift signal watches, and their limits, fitted to a reference."""
