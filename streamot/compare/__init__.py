"""Comparing two streams of tables: the verdict, what differs, and alerts. The solvers do not import this package."""
