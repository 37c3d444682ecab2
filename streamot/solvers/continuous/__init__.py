"""The front door for two streams, which feeds the solvers and chooses the one that answers."""

from ...storage.older.modules import former_names

__getattr__ = former_names(__name__)
