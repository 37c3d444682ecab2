"""The setting `rules`, and the rows that break each one."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....errors import InputError
from ....kernels.jit import Array
from ....tables.columns import listing
from ....tables.values import are_blank, as_text, parse_numbers, to_codes

MIN, MAX, MAX_BLANK, LABELS = KINDS = "min", "max", "max_blank", "labels"
Rules: TypeAlias = dict[str, dict[str, Any]]


def checked_rules(rules: Any) -> Rules | None:
    """Validate the rules, and return a copy in plain types that a checkpoint can hold."""
    if rules is None:
        return None
    if not (isinstance(rules, Mapping) and all(isinstance(own, Mapping) for own in rules.values())):
        raise InputError(f"rules must give each column a dict, as in {{'price': {{'min': 0}}}}; got {rules!r:.60}")
    found = {str(name): {kind: _checked(str(name), kind, own[kind]) for kind in own} for name, own in rules.items()}
    for name, own in found.items():
        if own.get(MIN, -math.inf) > own.get(MAX, math.inf):
            raise InputError("its rule has a min above its max", column=name)
    return found or None


def _checked(name: str, kind: str, bound: Any) -> Any:
    if kind not in KINDS:
        raise InputError(f"there is no rule {kind!r}; there are {listing(KINDS)}", column=name)
    if kind == LABELS:
        if isinstance(bound, str) or not hasattr(bound, "__iter__"):
            raise InputError(f"labels must be a list, got {bound!r:.60}", column=name)
        return sorted(to_codes(pa.array([as_text(label) for label in bound], pa.string())).drop_null().to_pylist())
    if not isinstance(bound, Real) or math.isnan(bound) or (kind == MAX_BLANK and not 0 <= float(bound) <= 1):
        wanted = "a share from 0 to 1" if kind == MAX_BLANK else "a number"
        raise InputError(f"{kind} must be {wanted}, got {bound!r:.60}", column=name)
    return float(bound)


def violations(column: pa.Array, kind: str, bound: Any) -> Array:
    """Whether each row breaks a rule. A blank breaks only the rule about blanks."""
    if kind == MAX_BLANK:
        return are_blank(column)
    if kind == LABELS:
        is_allowed = pc.is_in(labels := to_codes(column), pa.array(bound, pa.string()))
        return pc.and_(labels.is_valid(), pc.invert(is_allowed)).to_numpy(zero_copy_only=False)
    # A bound such as 0.1 must not be broken by the same value stored as a float32.
    bound, (numbers, texts) = np.float32(bound) if pa.types.is_float32(column.type) else bound, parse_numbers(column)
    (broken := numbers < bound if kind == MIN else numbers > bound)[texts] = True
    return broken
