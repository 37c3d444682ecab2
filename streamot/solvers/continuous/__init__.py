"""Transport between two streams: feeds the solvers, and chooses which of them answers a query."""

from ...storage.older.modules import former_names

__getattr__ = former_names(__name__)
