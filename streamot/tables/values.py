"""Reading the values of an Arrow column: blanks, numbers and labels as people write them."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Sequence
from functools import lru_cache, reduce
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.jit import Array

BLANKS = (
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"),
    "<na>",
    "nan",
    "-nan",
    "nat",
    "null",
    "none",
    "nil",
    "\\n",
    "-",
    "--",
    "?",
    ".",
)
_LONGEST_BLANK = max(map(len, BLANKS))
#: A list of at least this length is treated as an embedding.
NARROWEST_EMBEDDING = 32
_PLAIN_NUMBERS = {kind.id for kind in (pa.float64(), pa.float32(), pa.int64(), pa.int32(), pa.int16(), pa.int8())}
_TRUTHS = {"1": "true|yes", "0": "false|no"}
_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_GROUPED = r"^[-+]?[1-9]\d{0,2}([,' \x{a0}\x{202f}]\d{3})+(\.\d*)?$"


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type))


def is_list(column: pa.Array) -> bool:
    kind = column.type
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, without dictionary encoding, and with one type for all text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        is_uuid, column = column.type.extension_name == "arrow.uuid", column.storage
        if is_uuid:
            column = pa.array([each and str(UUID(bytes=each)) for each in column.to_pylist()], pa.string())
    if pa.types.is_dictionary(column.type):
        column = plain(column.dictionary).take(column.indices)
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        column = column.cast(pa.string())
    return column


def as_text(value: object) -> str | None:
    """A value as Arrow would spell it in a column of its own type."""
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return None
    if isinstance(value, bool | np.bool_ | float | np.floating):
        return pa.scalar(value).cast(pa.string()).as_py()
    return (value if isinstance(value, bytes) else str(value).encode(errors="replace")).decode(errors="replace")


def to_labels(column: pa.Array) -> pa.Array:
    """Values as trimmed text, with blanks as nulls."""
    try:
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        text = pa.array([as_text(value) for value in column.to_pylist()], pa.string())
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        # macOS writes accents as separate combining characters, so normalise to NFC.
        distinct = pc.dictionary_encode(text)
        composed = [unicodedata.normalize("NFC", label) for label in distinct.dictionary.to_pylist()]
        text = pa.array(composed, pa.string()).take(distinct.indices)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(BLANKS)), None, text)


def are_blank(column: pa.Array) -> Array:
    blank = column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if is_text(column):
        # Only short text, or text that begins with a space, needs tidying to tell.
        short = pc.or_(pc.less_equal(pc.binary_length(column), _LONGEST_BLANK), pc.starts_with(column, " "))
        if (doubtful := np.flatnonzero(short.fill_null(False).to_numpy(zero_copy_only=False))).size:
            blank[doubtful] = to_labels(column.take(doubtful)).is_null().to_numpy(zero_copy_only=False)
    return blank


def to_codes(column: pa.Array) -> pa.Array:
    """Numbers as labels. 404 and "404.0" are one, since a blank turns a column of whole numbers into floats."""
    if pa.types.is_floating(column.type):
        # Arrow would spell a long whole number with an exponent.
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
        digits = pc.if_else(whole, column, None).cast(pa.int64(), safe=False).cast(pa.string())
        return pc.coalesce(digits, to_labels(column))
    return pc.replace_substring_regex(to_labels(column), r"^(-?\d+)\.0+$", r"\1")


def parse_numbers(column: pa.Array) -> tuple[Array, Array]:
    """Values as float64 with NaN for blanks, and the rows that hold something else."""
    kind = column.type
    if pa.types.is_duration(kind):
        column = pc.divide(column.cast(pa.int64()), {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit])
    try:
        # Arrow's cast from decimal is off by an ulp; its cast from text is exact.
        exact = column.cast(pa.string()) if pa.types.is_decimal(kind) else column
        return exact.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.empty(0, int)
    except pa.ArrowException:
        text = pc.utf8_lower(to_labels(column))
    readable = pc.match_substring_regex(text, _NUMBER)
    if not pc.all(readable, min_count=0).as_py():
        text = _respell(text)
        readable = pc.match_substring_regex(text, _NUMBER)
    numbers = pc.if_else(readable, text, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return numbers, np.flatnonzero(~readable.fill_null(True).to_numpy(zero_copy_only=False))


def _respell(text: pa.Array) -> pa.Array:
    """Normalise numbers as people write them: booleans, signs, durations, currencies, separators and percentages."""
    for digit, words in _TRUTHS.items():
        text = pc.replace_substring_regex(text, f"^({words})$", digit)
    text = pc.replace_substring(text, "−", "-")
    spans = pc.extract_regex(text, r"^(?P<d>-?\d+) days? \+?(?P<h>\d+):(?P<m>\d+):(?P<s>\d+(?:\.\d+)?)$")
    if spans.null_count < len(spans):
        parts = zip(spans.flatten(), (86_400.0, 3600.0, 60.0, 1.0), strict=True)
        seconds = reduce(pc.add, (pc.multiply(part.cast(pa.float64()), unit) for part, unit in parts))
        text = pc.coalesce(seconds.cast(pa.string()), text)
    text = pc.replace_substring_regex(text, r"^\((.*\d.*)\)$", r"-\1")
    text = pc.replace_substring_regex(text, r"^([$€£¥]?\d[\d.,]*)-$", r"-\1")
    text = pc.replace_substring_regex(text, r"^([-+]?)[$€£¥]\s?|[\s\x{a0}]?[$€£¥]$", r"\1")
    ungrouped = pc.replace_substring_regex(text, r"[,' \x{a0}\x{202f}]", "")
    text = pc.if_else(pc.match_substring_regex(text, _GROUPED), ungrouped, text)
    return pc.replace_substring_regex(text, r"^([-+]?[\d.]+)[\s\x{a0}]?%$", r"\1e-2")


def to_numbers(column: pa.Array | pa.ChunkedArray, name: Hashable) -> Array:
    if column.type.id in _PLAIN_NUMBERS:
        return column.to_numpy(zero_copy_only=False).astype(float, copy=False)
    column = plain(column)
    numbers, unreadable = parse_numbers(column)
    if not unreadable.size and is_text(column) and np.isinf(numbers).any():
        # A whole number of hundreds of digits is no measurement, and no infinity either.
        digits = pc.match_substring_regex(column, r"^-?\d+$").fill_null(False).to_numpy(zero_copy_only=False)
        unreadable = np.flatnonzero(digits & np.isinf(numbers))
    if unreadable.size:
        value = str(column[int(unreadable[0])].as_py())
        raise InputError(f"wanted a number, got {value[:60]!r}", unreadable.tolist(), name)
    return numbers


def to_vectors(column: pa.Array, name: Hashable, width: int) -> Array:
    """A column of lists, or of text such as "[1, 2]", as a matrix. A blank is a row of NaN."""
    if not is_list(column):
        column = pc.split_pattern_regex(pc.utf8_trim(to_labels(column), "[] \n"), r"\s*,\s*|\s+")
    lengths = pc.list_value_length(column).fill_null(-1).to_numpy(zero_copy_only=False)
    if (wrong := np.flatnonzero((lengths > 0) & (lengths != width))).size:
        hint = "; has the embedding model changed?" * (min(width, lengths[wrong[0]]) >= NARROWEST_EMBEDDING)
        raise InputError(f"wanted a list of {width} numbers, got {lengths[wrong[0]]}{hint}", wrong.tolist(), name)
    present = np.flatnonzero(lengths > 0)
    try:
        flat = to_numbers(plain(column.flatten()), name).reshape(-1, width)
    except InputError as error:
        raise InputError(error.cause, np.unique(present[np.array(error.rows) // width]).tolist(), name) from None
    if len(flat) == len(column):
        return flat
    vectors = np.full((len(column), width), np.nan)
    vectors[present] = flat
    return vectors


def list_lengths(column: pa.Array) -> Array:
    """The lengths of the non-null lists in a column. Empty if the column does not hold lists."""
    if is_list(column):
        return pc.list_value_length(column).drop_null().to_numpy()
    if is_text(column):
        text = to_labels(column).drop_null()
        if pc.all(pc.match_substring_regex(text, r"^\[[-+.,\deE\s]*\]$")).as_py():
            return pc.count_substring_regex(text, r"[^][,\s]+").to_numpy()
    return np.empty(0, int)


def list_width(column: pa.Array) -> int:
    """The usual length of the lists in a column, or 0 if it holds none."""
    return int(np.median(lengths)) if len(lengths := list_lengths(column)) else 0


def match_names(wanted: Sequence[str], found: Sequence[str]) -> list[int | None]:
    """Where each wanted name stands among those found, allowing for case, spacing and punctuation."""
    exact = {name: i for i, name in enumerate(found)}
    if all(name in exact for name in wanted):
        return [exact[name] for name in wanted]
    taken = set(wanted)
    loose: dict[str, list[int]] = {}
    for i, name in enumerate(found):
        if name not in taken:
            loose.setdefault(_folded(name), []).append(i)
    places = []
    for name in wanted:
        options = [exact[name]] if name in exact else loose.pop(_folded(name), [])
        if len(options) > 1:
            raise InputError(f"could be {found[options[0]]!r} or {found[options[1]]!r}; rename one", column=name)
        places.append(options[0] if options else None)
    return places


def respellings(name: str, found: Sequence[str], taken: Collection[str]) -> list[int]:
    """The indices of the names, not `taken`, that differ from `name` only in case, spacing or punctuation."""
    return [place for place, other in enumerate(found) if other not in taken and _folded(other) == _folded(name)]


@lru_cache(2**16)
def _folded(name: str) -> str:
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFC", name)).casefold()


def missing_column(name: Hashable, found: Sequence[str], rows: Sequence[int] = ()) -> InputError:
    listed = ", ".join(repr(other[:40]) for other in found[:8]) + (", ..." if len(found) > 8 else "")
    return InputError(f"the column is missing; found {listed or 'none'}", rows, name)


def locate(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """As `match_names`, for columns that must be there."""
    places = {}
    for name, place in zip(wanted, match_names(wanted, names), strict=True):
        if place is None:
            raise InputError(f"chosen by name, but {missing_column(name, names).cause}", column=name)
        places[place] = name
    return list(places)
