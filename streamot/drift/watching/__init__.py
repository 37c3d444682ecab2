"""The running state of a stream, and the decision to raise an event."""
