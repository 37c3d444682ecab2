"""The loop from sources through a model to sinks and checkpoints."""
