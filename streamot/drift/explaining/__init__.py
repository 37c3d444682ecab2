"""When a change began, which columns are to blame, how far they moved, and the words for it."""
