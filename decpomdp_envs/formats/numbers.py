"""The numbers of a model file."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.formats.statements import WordError, shown
from decpomdp_envs.model.tabular.tables import MAX_REWARD, SUM_TOLERANCE
from decpomdp_envs.sparse import Floats, Ints

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_SPACE = re.compile(r"\s")
_PIECE = 2**20


class Span(NamedTuple):
    """The numbers that make sense for a kind of value."""

    low: float
    high: float
    rule: str


PROBABILITY = Span(0, 1 + SUM_TOLERANCE, "a probability must be from 0 to 1, and never negative")
REWARD = Span(-MAX_REWARD, MAX_REWARD, f"a reward must be at most {MAX_REWARD:g} in size")
DISCOUNT = Span(0, 1, "the discount must be from 0 to 1")


class Nonzeros(NamedTuple):
    """A list of numbers without its zeros."""

    length: int
    positions: Ints
    values: Floats


def is_number(word: str) -> bool:
    """Whether `word` is a decimal number. Python's `nan` and `1_000` are not."""
    return _NUMBER.fullmatch(word) is not None


def whole(word: str) -> int | None:
    """The count or index that `word` spells, if it is one. Absurd ones are all 10**100."""
    if not (word.isascii() and word.isdigit()):
        return None
    return int(word) if len(word) <= 100 else 10**100


def number(word: str, span: Span) -> float:
    """Read one number."""
    if not is_number(word):
        raise WordError(_not_a_number(word), word)
    if not span.low <= float(word) <= span.high:
        raise WordError(f"{shown(word)} is out of range: {span.rule}", word)
    return float(word)


def of_words(words: Sequence[str], span: Span) -> Floats:
    """Read one number from each word."""
    with contextlib.suppress(ValueError):
        values = np.fromiter(map(float, words), float, len(words))
        text = "".join(words)
        in_span = (values >= span.low) & (values <= span.high)
        if text.isascii() and "_" not in text and in_span.all():
            return values
    return np.array([number(word.strip(), span) for word in words])


def nonzeros(text: str, span: Span) -> Nonzeros:
    """Read a row or a matrix, a piece at a time, so that its zeros never take memory."""
    length = 0
    stored = 0
    positions = []
    values = []
    for piece in _pieces(text):
        numbers = of_words(piece.split(), span)
        kept = np.flatnonzero(numbers)
        positions.append(kept + length)
        values.append(numbers[kept])
        length = length + numbers.size
        stored = stored + kept.size
        limits.require_entries(stored, at_least=True)
    return Nonzeros(length, np.concatenate(positions), np.concatenate(values))


def _pieces(text: str) -> Iterator[str]:
    begin = 0
    while gap := _SPACE.search(text, begin + _PIECE):
        yield text[begin : gap.start()]
        begin = gap.start()
    yield text[begin:]


def _not_a_number(word: str) -> str:
    if "," in word and re.fullmatch(r"[-+0-9.,eE]+", word):
        return (
            f"{shown(word)} has a comma, which could be a decimal comma or a separator; write "
            "decimals with a point, as 0.5, and put only spaces between numbers"
        )
    if re.fullmatch(r"[-+0-9.]+(%|/[0-9.]+)", word):
        return f"{shown(word)} is a fraction or a percentage; write it as a decimal, such as 0.25"
    if word == "reset":
        return "'reset' stands only for a whole row of T, as in 'T: action : state reset'"
    return f"{shown(word)} stands where a number is needed; write one such as 0.25 or -1e3"
