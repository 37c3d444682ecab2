"""Transport between two streams."""

from ...storage.older.modules import former_names

__getattr__ = former_names(__name__)
