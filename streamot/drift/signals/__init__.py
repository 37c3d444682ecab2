"""The questions that a monitor asks of a stream. Each is a folder with a `base.Signal`, and is in the `registry`."""
