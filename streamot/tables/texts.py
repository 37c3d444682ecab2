"""Features of texts that need no model: their length, case and script, and the keywords of a topic."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..kernels.jit import Array

#: Texts are cut to this length, in characters, for everything except measuring their length.
LONGEST_READ = 2000
_SCRIPTS = {name: rf"\p{{{name}}}" for name in ("Latin", "Cyrillic", "Greek", "Arabic", "Hebrew", "Devanagari", "Thai")}
_SCRIPTS |= {"Chinese or Japanese": r"[\p{Han}\p{Hiragana}\p{Katakana}]", "Korean": r"\p{Hangul}"}
SCRIPTS = [*_SCRIPTS, "another script", "no letters"]
#: A topic is named by up to `_WORDS` keywords. Each must occur in at least `_FEWEST_TEXTS` of the topic's texts, which
#: keeps names and secrets out.
_WORDS, _FEWEST_TEXTS = 4, 5
#: A keyword must be over this factor more common in its topic than in all texts.
_LIFT = 1.8
#: Words of letters alone. Chinese and Japanese have no spaces, and are taken two characters at a time.
_WORD = re.compile(r"[\u3040-\u9fff]{2}|(?<![\w@.'’])[^\W\d_]{3,20}(?![\w@'’])")


def _counts(texts: pa.Array, pattern: str) -> Array:
    return pc.count_substring_regex(texts, pattern).to_numpy().astype(float)


def case_and_script(texts: pa.Array) -> tuple[Array, Array]:
    """For texts without blanks: the share of capitals among the letters, and their main script's place in `SCRIPTS`."""
    _, ends, data = texts.buffers()
    ends, codes = np.frombuffer(ends, np.int32)[texts.offset :][: len(texts) + 1], np.frombuffer(data or b"", np.uint8)
    capitals, letters = (
        np.diff(np.append(0, np.cumsum((each >= ord("A")) & (each <= ord("Z"))))[ends]).astype(float)
        for each in (codes, codes & ~np.uint8(32))
    )
    scripts = np.zeros(len(texts))
    if (others := np.flatnonzero(~pc.string_is_ascii(texts).to_numpy(zero_copy_only=False))).size:
        own = texts.take(others)
        capitals[others], letters[others] = _counts(own, r"\p{Lu}"), _counts(own, r"\pL")
        known = [_counts(own, pattern) for pattern in _SCRIPTS.values()]
        scripts[others] = np.argmax([*known, letters[others] - np.sum(known, axis=0)], axis=0)
    return capitals / np.maximum(letters, 1), np.where(letters > 0, scripts, len(SCRIPTS) - 1)


def topic_keywords(texts: Sequence[str], topics: Array, count: int) -> list[str]:
    """For each topic, the words that are common in it and rare elsewhere."""
    bags = [set(_WORD.findall(text.lower())) for text in texts]
    everywhere, names = Counter(word for bag in bags for word in bag), list[str]()
    for topic in range(count):
        own = np.flatnonzero(topics == topic).tolist()
        shares = {
            word: n / len(own)
            for word, n in Counter(word for place in own for word in bags[place]).items()
            if n >= _FEWEST_TEXTS
        }
        scores = {word: share * np.log(share * len(bags) / everywhere[word] / _LIFT) for word, share in shares.items()}
        name = ", ".join(
            sorted((word for word in scores if scores[word] > 0), key=lambda word: (-scores[word], word))[:_WORDS]
        )
        names.append(name if name and name not in names else f"{name} (topic {topic})" if name else f"topic {topic}")
    return names
