import csv

import pytest

from decpomdp_envs.spreadsheets import csv_text, spreadsheet_text

FORMULAS = ["=1+1", "+1", "-", "-2+3", "@x", " =A1", "\uff1d1", "-(1, 2)", "'quoted"]
NUMBERS = ["007", "1.10", "1e3", "1E-3", "5%", "$5", "(3)", "1,000", " 3", "-0", "123456789012"]
OTHER_VALUES = ["1-2", "1/2", "12:30", "9 am", "MARCH1", "2-Sep", "true", "#N/A", "#DIV/0!"]
HARMLESS = ["0", "3", "-1", "0.5", "(0, 1)", "('a', -1)", "a1", "p2", "may", "market 1", "1x3", "é"]


@pytest.mark.parametrize("name", FORMULAS + NUMBERS + OTHER_VALUES)
def test_what_a_spreadsheet_would_run_or_convert_is_marked_as_text(name):
    assert spreadsheet_text(name) == "'" + name


@pytest.mark.parametrize("name", HARMLESS)
def test_what_a_spreadsheet_shows_as_written_is_unchanged(name):
    assert spreadsheet_text(name) == name


def test_a_control_character_cannot_hide_a_formula():
    assert spreadsheet_text("\t=1\r\n") == r"\t=1\r\n"


def test_a_semicolon_is_quoted_like_a_comma():
    rows = [["a;=1", "2"], ['say "b", c', "3"]]

    text = csv_text(rows)

    assert text.startswith('"a;=1",')
    assert list(csv.reader(text.splitlines())) == rows
