"""A model file's text as statements: a keyword at the start of a line, a colon, and a body."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator

from decpomdp_envs.errors import InputError, ModelError, suggestion

TABLES = ("T", "O", "R")
HEADERS = ("agents", "discount", "values", "states", "start", "actions", "observations")

Statement = tuple[int, str, str]  # line, keyword, and all text up to the next keyword

_GAP = r"[^\S\n]"
_KEYWORDS = "|".join([*TABLES, rf"start{_GAP}++(?:in|ex)clude", *HEADERS])
_STATEMENT = re.compile(rf"\n{_GAP}*+({_KEYWORDS}){_GAP}*+:")
_COMMENT = re.compile(r"#.*")
_OTHER_COMMENT = re.compile(r"//|/\*|(?<!\S)(?:%|\((?=[^\s(),]++[^\S\n]))")
_QUOTED = re.compile(r'"([^"\s:]++)"')
_STRAY_KEYWORD = re.compile(rf"[^\s:]{_GAP}*+\n\s*+([^\W\d][\w-]*+)[^\n:]*+:")
_INLINE_KEYWORD = re.compile(rf"[^\s:]{_GAP}++({_KEYWORDS}){_GAP}*+:")


_OTHER_FORMATS = {"<": "XML or HTML", "{": "JSON"}  # by their first character


class LineError(ModelError):
    """A fault whose message begins with its line."""


class WordError(ModelError):
    """A fault in one word of a statement. The word lets the message give the very line."""

    def __init__(self, message: str, word: str = "") -> None:
        super().__init__(message)
        self.word = word


def statements(blocks: Iterable[str]) -> Iterator[Statement]:
    """Cut text, given in blocks of whole lines, into statements without comments or quotes."""
    line = 0
    keyword = ""
    pieces = []
    lines_read = 0
    for block in blocks:
        parts = _STATEMENT.split("\n" + _bare(block, lines_read)[:-1])
        pieces.append(parts[0])
        at = lines_read + parts[0].count("\n")
        lines_read += block.count("\n")
        if len(parts) == 1:
            continue
        yield from _completed(line, keyword, "".join(pieces))
        keywords = parts[1::2]
        bodies = parts[2::2]
        heights = [body.count("\n") + 1 for body in bodies[:-1]]
        lines = list(itertools.accumulate(heights, initial=at + 1))
        # The last statement may go on in the next block.
        line = lines.pop()
        keyword = keywords.pop()
        pieces = [bodies.pop()]
        yield from zip(lines, keywords, bodies, strict=True)
    yield from _completed(line, keyword, "".join(pieces))


def shown(text: str) -> str:
    """A user's words for a message: on one line, quoted, and cut if long."""
    words = " ".join(text.strip()[:200].split())
    return repr(words if len(words) <= 60 else words[:57] + "...")


def foreign_comment(statement: Statement) -> LineError | None:
    """The fault, if the statement has a comment as another language marks one."""
    line, _, body = statement
    found = _OTHER_COMMENT.search(body)
    if found is None:
        return None
    line += body.count("\n", 0, found.start())
    return LineError(
        f"line {line}: {found[0]!r} does not begin a comment in a model file, nor a name; "
        "begin a comment with #"
    )


def _located(error: InputError, statement: Statement) -> InputError:
    """`error` with its line, or the fault behind it where a keyword was not recognised."""
    line, _, body = statement
    if isinstance(error, LineError):
        return error
    if other := foreign_comment(statement):
        return other
    if ":" in body and (stray := _STRAY_KEYWORD.search(body)):
        line += body.count("\n", 0, stray.start(1))
        return LineError(f"line {line}: {_unknown_keyword(stray[1])}")
    if ":" in body and (inline := _INLINE_KEYWORD.search(body)):
        line += body.count("\n", 0, inline.start(1))
        return LineError(f"line {line}: '{inline[1]}:' must begin a line; add a line break")
    if isinstance(error, WordError) and 0 < len(error.word) < 200:
        found = re.search(rf"(?<![^\s:]){re.escape(error.word)}(?![^\s:])", body)
        line += body.count("\n", 0, found.start()) if found else 0
    kind = LineError if isinstance(error, ModelError) else type(error)
    return kind(f"line {line}: {error}")


@contextlib.contextmanager
def reading(statement: Statement) -> Iterator[str]:
    """Yield the body of `statement`, and add the line to any fault found in it."""
    try:
        yield statement[2]
    except InputError as error:
        raise _located(error, statement) from None


def _bare(block: str, lines_before: int) -> str:
    block = _COMMENT.sub("", block)
    if lines_before == 0 and (kind := _OTHER_FORMATS.get(block.lstrip()[:1])):
        raise ModelError(
            f"this file looks like {kind}, which cannot be read as a model; give a .dpomdp, "
            ".pomdp or .npz file"
        )
    if '"' in block:
        block = " ".join(_QUOTED.split(block))
    if '"' in block:
        line = lines_before + 1 + block.count("\n", 0, block.index('"'))
        raise LineError(
            f"line {line}: quotes must enclose one word; close them, and write any space in a "
            "name as _"
        )
    return block


def _completed(line: int, keyword: str, body: str) -> Iterator[Statement]:
    """The statement that was still open. Only blank text may come before the first keyword."""
    if keyword:
        yield line, keyword, body
    elif first := re.search(r"\S.{0,200}", body):
        line = body.count("\n", 0, first.start())
        if named := re.match(r"(\w+)\s*:", first[0]):
            raise LineError(f"line {line}: {_unknown_keyword(named[1])}")
        raise LineError(
            f"line {line}: a model file begins with a header such as 'agents: 2' or "
            f"'discount: 1', and this has {shown(first[0])}; if that is a comment, put # before it"
        )


def _unknown_keyword(word: str) -> str:
    known = (*HEADERS, *TABLES)
    if word in known:
        return f"the keyword {word!r} needs a colon right after it"
    # Other programs' keywords, such as OO, are one letter from a table's and mean something else.
    near = known if word.upper() in TABLES else HEADERS
    hint = suggestion(word, near) or f"; the keywords that can be read are {', '.join(known)}"
    return f"unknown keyword {shown(word)}{hint}"
