"""The tests that a monitor runs on a stream. Each is a folder with a `base.Signal`, listed in `registry`."""
