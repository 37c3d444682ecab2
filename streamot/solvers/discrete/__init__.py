"""Transport between two finite clouds."""

from ...storage.older.modules import former_names

__getattr__ = former_names(__name__)
