"""SGD on a kernel expansion."""

from ...storage.older.modules import former_names

__getattr__ = former_names(__name__)
