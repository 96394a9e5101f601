import csv
import html
import re

import pytest
from markdown_it import MarkdownIt

from planners.experiments.tables import Figure, ReportTable

NAMES = ["=1+1", "a_b_ & c|d", "<b>*x*</b>", r"50% $\x$ {#^~}", "[a](b) `c` &amp;", '-"q", r', "@x"]


def table_of(name):
    return ReportTable(["model", name], [[name, Figure("-1.50", "0.25")]])


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_markdown(name):
    page = MarkdownIt().enable("table").render(table_of(name).markdown())

    cells = re.findall(r"<t[dh](?: [^>]*)?>([^<]*)</t[dh]>", page)
    assert list(map(html.unescape, cells)) == ["model", name, name, "-1.50 ± 0.25"]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_no_formula_in_csv_and_a_number_stays_a_number(name):
    rows = list(csv.reader(ReportTable([name, "value"], [[name, -1.5]]).csv().splitlines()))

    shown = "'" + name if name[0] in "=-@" else name
    assert rows == [[shown, "value"], [shown, "-1.5"]]


@pytest.mark.parametrize(
    ("name", "escaped"),
    [
        ("=a_b & c|d", r"=a\_b \& c\textbar{}d"),
        (r"\input{x}%", r"\textbackslash{}input\{x\}\%"),
        ("[1]$#", r"{[}1{]}\$\#"),
    ],
)
def test_a_name_stays_text_in_latex(name, escaped):
    assert rf"{escaped} & $-1.50 \pm 0.25$ \\" in table_of(name).latex().splitlines()


def test_control_characters_are_spelt_out_everywhere():
    table = table_of("a\n\x1b[2J\tb")

    for text in (table.csv(), table.markdown(), table.latex(), table.plain()):
        assert not set(text) & {"\x1b", "\t"}
        assert "a\n" not in text
