"""Turn the formulas that Arithmatex marks into MathML, so that no script has to typeset them."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
# The converter reports none of these. It prints an unknown macro's name, and garbles the others.
_UNKNOWN = re.compile(r"\\[A-Za-z]+")
_GARBLED = re.compile(r"\\begin\{aligned\}|\\operatorname\*")

log = logging.getLogger("mkdocs.hooks.formulas")


def on_page_content(content: str, *, page: Any, **_: Any) -> str:
    def mathml(found: re.Match[str]) -> str:
        latex = html.unescape(found[2])
        block = found[1] == "div"
        markup = convert(latex, display="block" if block else "inline")
        if bad := _GARBLED.search(latex) or _UNKNOWN.search(markup):
            log.warning("%s: MathML cannot show %s in: %s", page.file.src_uri, bad[0], latex)
        return f'<div class="formula">{markup}</div>' if block else markup

    return _FORMULA.sub(mathml, content)
