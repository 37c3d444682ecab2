"""State as bytes, checkpoints, and folders of them."""
