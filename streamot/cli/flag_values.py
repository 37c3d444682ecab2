"""From the text of a flag to its value."""

import argparse
import json
import os
import pkgutil
import re
import sys
import tomllib
from pathlib import Path
from typing import Any


def count(text: str) -> int:
    """A whole number, which may be written 100_000, 100,000 or 1e5."""
    value = float(text.replace(",", ""))
    if not value.is_integer():
        raise ValueError(text)
    return int(text) if text.isdecimal() else int(value)


def count_or_duration(text: str) -> int | str:
    """A count, or a duration such as 30d, which is left as text for the monitor to parse."""
    return text if text.strip()[:1].isdecimal() and text[-1:].isalpha() else count(text)


def count_or_text(text: str) -> int | str:
    return count(text) if re.fullmatch(r"[\d,_]+", text) else text


def rules(text: str) -> Any:
    """JSON, or the path of a file of JSON or TOML."""
    try:
        content = text if text.lstrip().startswith("{") else Path(text).read_text("utf-8-sig")
        return json.loads(content) if content.lstrip().startswith("{") else tomllib.loads(content)
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"wanted JSON, or a file of JSON or TOML: {error}") from None


def holidays(text: str) -> str | list[str]:
    return text if text[:1].isalpha() else names(text)


def number_or_duration(text: str) -> float | str:
    return text if text.strip()[:1].isdecimal() and text[-1:].isalpha() else float(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def span(text: str) -> list[str]:
    if len(ends := text.split("/")) != 2:
        raise argparse.ArgumentTypeError(f"wanted FROM/TO, as in 2026-01-05/2026-01-06T12:00 or 600/1200; got {text!r}")
    return ends


def distances(text: str) -> float | dict[str, float]:
    """One number, or one per column as in price=0.5,age=1. A bare number in the list applies to all other columns."""
    pairs = [each.rpartition("=") for each in text.split(",")]
    return {name.strip() or "*": float(value) for name, _, value in pairs} if "=" in text else float(text)


def penalties(text: str) -> float | tuple[float, ...]:
    return tuple(map(float, text.split(","))) if "," in text else float(text)


def name_or_names(text: str) -> str | list[str]:
    """A comma separates two names, unless a space follows it or a backslash precedes it."""
    found = [name.replace("\\,", ",") for name in re.split(r"(?<!\\),(?! )", text)]
    return found if len(found) > 1 else found[0]


def function(text: str) -> Any:
    """The object named by package.module:name, looked for in the working folder too."""
    sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(text)
    except (ImportError, AttributeError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None
