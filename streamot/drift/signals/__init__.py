"""The questions that a monitor asks of a stream. Each is a `base.Signal`, and knows nothing of the others."""
