"""CSV for spreadsheets, which read a cell as a formula, a number or a date wherever they can."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from decpomdp_envs.text import printable

MAX_ROWS = 2**20  # of Excel and LibreOffice, with the header

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
_CONVERTED = re.compile(
    rf"""
      \s* [=+\-@\uff1d\uff0b\uff0d\uff20] .*             # a formula, also in full-width signs
    | ' .*                                               # what would pass for a marked name
    | \s* (true | false | \#n/a | \#[a-z/0]+[!?]) \s*    # a truth value or an error
    | (?=.*\d) ([\W\d] | {_MONTH} | (?<=[\d ])([et]|[ap]m?))+  # a number, a date or a time
    """,
    re.IGNORECASE | re.VERBOSE,
)
_SHOWN_AS_WRITTEN = re.compile(
    r"""
      (?!-0$) (?=.{1,11}$) -? (0|[1-9][0-9]*) (\.[0-9]*[1-9])?  # a longer numeral would be rounded
    | \( [^,]* ,[ ] .* \)                                       # a tuple
    """,
    re.VERBOSE,
)


def spreadsheet_text(text: str) -> str:
    """`text` as a cell, with a leading apostrophe if a spreadsheet would run it or change it."""
    shown = printable(text)
    is_at_risk = _CONVERTED.fullmatch(shown) and not _SHOWN_AS_WRITTEN.fullmatch(shown)
    return "'" + shown if is_at_risk else shown


def csv_text(rows: Iterable[Sequence[str]]) -> str:
    """The text of a CSV file. Users' names must have been through `spreadsheet_text`."""
    out = io.StringIO()
    plain = csv.writer(out, lineterminator="\n")
    quoting = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        # A spreadsheet may also split at a bare semicolon, and what follows could be a formula.
        (quoting if ";" in "".join(row) else plain).writerow(row)
    return out.getvalue()
