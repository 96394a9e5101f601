"""The documentation site's own machinery. `test_pages.py` builds it, and runs its code."""

import re
import runpy
from types import SimpleNamespace

import pytest

import decpomdp_envs
import planners
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from tests.support import ROOT


def with_mathml(text):
    markdown = pytest.importorskip("markdown")
    pytest.importorskip("latex2mathml")
    settings = {"pymdownx.arithmatex": {"generic": True}}
    content = markdown.markdown(text, extensions=list(settings), extension_configs=settings)
    hook = runpy.run_path(str(ROOT / "docs" / "hooks" / "formulas.py"))["on_page_content"]
    return hook(content, page=SimpleNamespace(file=SimpleNamespace(src_uri="page.md")))


def public_names():
    packages = (decpomdp_envs, planners)
    names = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    return names - {"decpomdp_envs.__version__"}


def test_the_built_api_page_has_the_reference_of_every_public_name():
    hook = runpy.run_path(str(ROOT / "docs" / "hooks" / "reference.py"))["on_page_markdown"]

    page = hook((ROOT / "docs" / "api.md").read_text(encoding="utf-8"))

    assert public_names() <= set(re.findall(r"^::: (\S+)", page, re.M))
    assert "](../" not in page  # the site has no source files to link to


def test_the_api_page_in_a_clone_explains_every_public_name_and_links_to_its_source():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")

    sources = dict(re.findall(r"^- \[`([\w.]+)`\]\((\S+?)\).*: \S", page, re.M))

    assert {name.replace("decpomdp_envs.", "dp.") for name in public_names()} <= set(sources)
    assert all((ROOT / "docs" / source).is_file() for source in sources.values())


def test_the_generated_tables_are_current():
    current = runpy.run_path(str(ROOT / "docs" / "hooks" / "generate.py"))["current"]
    pages = {
        path.relative_to(ROOT / "docs").as_posix(): path.read_text(encoding="utf-8")
        for path in (ROOT / "docs").rglob("*.md")
    }

    stale = [name for name, text in pages.items() if current(text) != text]

    assert not stale, "run python docs/hooks/generate.py"
    assert "--time-limit" in pages["cli.md"]


def test_our_values_on_the_benchmark_pages_are_those_of_the_results_pages():
    rows = runpy.run_path(str(ROOT / "docs" / "hooks" / "comparisons.py"))["measured"]()

    for row in rows:
        page = (ROOT / "docs" / row["page"].partition("#")[0]).read_text(encoding="utf-8")
        assert row["value"] in page, "bring docs/hooks/measured.tsv up to date"
    tiger = (ROOT / "docs" / "benchmarks" / "dectiger.md").read_text(encoding="utf-8")
    published, ours = re.findall(r"^\| 50 \| ([\d.]+) \| \[([\d.]+)\]", tiger, re.M)[0]
    assert float(ours) > float(published) == 81.03


def test_every_built_in_has_a_page_in_the_gallery(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "hooks")
    pages = runpy.run_path(str(ROOT / "docs" / "hooks" / "gallery.py"))["PAGES"]

    assert {name for page in pages.values() for name in page.built_ins} == set(BENCHMARKS)


def test_formulas_become_mathml(caplog):
    page = with_mathml("If $a < b$ then\n\n$$\n\\frac{a}{b} < 1\n$$")

    assert re.findall(r'<math [^>]*display="(\w+)"', page) == ["inline", "block"]
    assert ("<mfrac>" in page, "arithmatex" in page, caplog.text) == (True, False, "")


@pytest.mark.parametrize("latex", [r"\nonsense x", r"\begin{aligned} a &= b \end{aligned}"])
def test_a_formula_that_would_be_garbled_fails_a_strict_build(caplog, latex):
    with_mathml(f"${latex}$")

    assert "page.md: MathML cannot show" in caplog.text
