"""Comparing two streams of tables: the verdict, what differs, and alerts. It uses the solvers; none knows of it."""
