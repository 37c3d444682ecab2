"""A monitor from the command's settings, or from a profile that must agree with them."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from ..drift.reference.stretches import checked_spans
from ..drift.settings import ARGUMENTS, FREE
from ..errors import CheckpointError, InputError
from ..monitors.keyed import KeyedMonitor
from ..monitors.single import DriftMonitor
from ..storage.checkpoint import decode_checkpoint
from ..storage.model import core_of
from ..storage.state import digest
from ..tables.times import duration_seconds

_OF_THE_FIT = tuple(name for name in ARGUMENTS if name not in (*FREE, "text_model"))
_OF_KEYS = ("key", "max_keys", "expire_after")
#: The prefix of the reference's identity in a checkpoint, if the reference was a profile.
PROFILE = "the profile"


def monitor_maker(options: Namespace) -> Callable[..., Any]:
    """Return a function that builds the monitor from an optional reference."""
    settings = {name: getattr(options, name) for name in ARGUMENTS}
    if options.exclude and options.reference is None:
        raise InputError("--exclude needs a --reference")
    if options.key is not None:
        return partial(
            KeyedMonitor, options.key, max_keys=options.max_keys, expire_after=options.expire_after, **settings
        )
    if options.expire_after is not None:
        raise InputError("--expire-after needs --key")
    return partial(DriftMonitor, **settings)


def from_profile(data: bytes, name: str, options: Namespace) -> tuple[Any, str]:
    """Return a fresh monitor from a profile, and a string that identifies its references."""
    try:
        checkpoint = decode_checkpoint(data)
    except CheckpointError as error:
        raise CheckpointError(f"{name}: {error}") from None
    if checkpoint.kind not in ("DriftMonitor", "KeyedMonitor"):
        raise InputError(f"{name} is not a profile: it holds a {checkpoint.kind}")
    core = core_of(monitor := checkpoint.model(text_model=options.text_model))
    templates = [core.shared, *core.own.values()] if isinstance(monitor, KeyedMonitor) else [core]
    if not any(each.state.given_baseline for each in templates):
        raise InputError(f"{name} is not a profile: its monitor was not given a reference; write one with streamot fit")
    settings = core.settings()
    for setting in (each for each in (*_OF_THE_FIT, *_OF_KEYS) if each in options.given):
        if _meaning(setting, ours := getattr(options, setting)) != _meaning(setting, theirs := settings.get(setting)):
            flag = f"--{setting.replace('_', '-')}"
            fitted = f"without {flag}" if theirs in (None, False) else f"with {flag} {_shown(theirs)}".strip()
            raise InputError(
                f"{f'{flag} {_shown(ours)}'.strip()} contradicts the profile {name}, which was fitted {fitted}; "
                "leave it out, or fit again"
            )
    for template in templates:
        template.change(**{each: getattr(options, each) for each in FREE if each in options.given})
    vars(monitor).update({each: getattr(templates[0].config, each) for each in FREE})
    return monitor.clone(), f"{PROFILE} {digest([each.state.given for each in templates])}"


def _meaning(setting: str, value: Any) -> Any:
    if setting in ("false_alarm_every", "expire_after") and isinstance(value, str):
        return "seconds", duration_seconds(setting, value)
    if setting in ("key", "time_column"):
        return value
    value = checked_spans(value) if setting == "exclude" else value
    return sorted(map(str, value)) if isinstance(value, list) else value


def _shown(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else "" if isinstance(value, bool) else str(value)
