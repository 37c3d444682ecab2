"""Where events and metrics go."""
