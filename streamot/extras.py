"""Importing optional dependencies."""

from importlib import import_module
from typing import Any

from .errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs the package {module}: pip install 'streamot[{extra}]'") from None
