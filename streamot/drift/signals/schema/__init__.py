"""Whether the rows can still be judged: whether they are read, timed, named and unique."""
