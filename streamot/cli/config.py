"""Options from a TOML file. Those on the command line override them."""

import argparse
import difflib
import json
import tomllib
from collections.abc import Sequence
from datetime import date
from typing import Any

from ..errors import InputError
from . import parser


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the options. The result's `given` names those that were set on the command line or in the file."""
    # Help must come from the real parser, not from the one without defaults that detects what was given.
    if {"-h", "--help"} & set(arguments):
        parser.build().parse_args(arguments)
    given = vars(_without_defaults().parse_args(arguments))
    if path := given.get("config"):
        actions, last = parser.actions_of(parser.build())[given["command"]], list[str]()
        wanted = {name: value for name, value in _read(path, given["command"]).items() if name not in given}
        first = [
            word
            for each in actions
            if each.option_strings and each.dest in wanted
            for word in _words(each, wanted[each.dest], path)
        ]
        for each in (each for each in actions if not each.option_strings and each.dest in wanted):
            last += _words(each, wanted[each.dest], path)
        arguments = [arguments[0], *first, *arguments[1:], *last]
        try:
            given = vars(_without_defaults().parse_args(arguments))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    options = parser.build().parse_args(arguments)
    options.given = set(given)
    return options


def _without_defaults() -> argparse.ArgumentParser:
    built = parser.build()
    for actions in parser.actions_of(built).values():
        for action in actions:
            action.default, action.required = argparse.SUPPRESS, False
    return built


def _read(path: str, command: str) -> dict[str, Any]:
    """Read a command's options: the top-level ones, which all commands share, overridden by its own table."""
    try:
        with open(path, "rb") as file:
            data = file.read()
        content = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    known = {
        name: {each.dest for each in own} - {"help", "config"}
        for name, own in parser.actions_of(parser.build()).items()
    }
    tables = {name: content.pop(name) for name in known if isinstance(content.get(name), dict)}
    shared = _checked(content, set().union(*known.values()), path)
    own = {name: _checked(table, known[name], f"{path}, under [{name}]") for name, table in tables.items()}
    return shared | own.get(command, {})


def _checked(table: dict[str, Any], known: set[str], place: str) -> dict[str, Any]:
    options = {name.replace("-", "_"): value for name, value in table.items()}
    for name in options.keys() - known:
        near = "".join(
            f"; is it {each.replace('_', '-')}?" for each in difflib.get_close_matches(name.lower(), known, 1)
        )
        raise InputError(f"{place}: there is no option {name[:40]!r}{near}")
    return options


def _words(action: argparse.Action, value: Any, path: str) -> list[str]:
    """One option as it would be typed."""
    name = action.dest.replace("_", "-")
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise InputError(f"{path}: {name} must be true or false")
        return list(action.option_strings[:1] if value else action.option_strings[1:])
    if action.dest == "rules" and isinstance(value, dict):
        value = json.dumps(value, default=str)
    if action.dest in parser.JOINED and isinstance(value, list | dict):
        value = ",".join(map(str, value) if isinstance(value, list) else (f"{k}={v}" for k, v in value.items()))
    if action.dest == "exclude" and isinstance(value, list):
        value = ["/".join(map(str, each)) if isinstance(each, list) else each for each in value]
    many = isinstance(value, list) and action.dest in parser.REPEATABLE
    values = [each.isoformat() if isinstance(each, date) else each for each in (value if many else [value])]
    if not all(type(each) in (str, int, float) for each in values):
        raise InputError(
            f"{path}: {name} must be text or a number" + ", or a list of them" * (action.dest in parser.REPEATABLE)
        )
    return [f"--{name}={each}" if action.option_strings else str(each) for each in values]
