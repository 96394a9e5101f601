"""Showing users' text without letting it act on the terminal."""


def printable(value: object) -> str:
    """`str(value)`, with control characters (line breaks and escape codes too) spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))
