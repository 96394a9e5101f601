"""Pieces of C source, in which users' names stay text."""

import textwrap
from collections.abc import Iterable, Sequence


def integers(name: str, values: list[int]) -> str:
    """A constant array of the smallest unsigned type that holds the values."""
    largest = max(values)
    size = "char" if largest < 2**8 else "short" if largest < 2**16 else "long"
    return array(f"unsigned {size}", name, map(str, values))


def array(kind: str, name: str, values: Iterable[str]) -> str:
    """A constant array of this type."""
    lines = textwrap.wrap(", ".join(values), 96, break_on_hyphens=False)
    return _definition(kind, name, lines)


def strings(name: str, texts: Sequence[str]) -> str:
    """A constant array of strings."""
    return _definition("char *const", name, [f"{_literal(text)}," for text in texts])


def comment(text: str) -> str:
    """A comment that no text can end early."""
    return f"/* {_literal(text)[1:-1]} */"


def aliases(prefix: str, agent: int, owner: int, sizes: Sequence[str], names: Sequence[str]) -> str:
    """Macros that give an agent the sizes and the other names of the one whose rules it shares."""
    ours, theirs = f"{prefix}_agent{agent}_", f"{prefix}_agent{owner}_"
    lines = [f"#define {ours.upper()}{size} {theirs.upper()}{size}\n" for size in sizes]
    lines += [f"#define {ours}{name} {theirs}{name}\n" for name in names]
    return "".join(lines)


def _definition(kind: str, name: str, lines: list[str]) -> str:
    body = "".join(f"    {line}\n" for line in lines)
    return f"\nstatic const {kind} {name}[] = {{\n{body}}};\n"


def _literal(text: str) -> str:
    """A C string of the UTF-8 bytes. Whatever could end it or form a trigraph is in octal."""
    data = text.encode("utf-8", errors="backslashreplace")
    plain = (chr(b) if 32 <= b < 127 and b not in b'"\\?*' else f"\\{b:03o}" for b in data)
    return f'"{"".join(plain)}"'
