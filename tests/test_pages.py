"""The pages as a reader meets them: the tutorials' code, and the built site in a browser."""

import functools
import http.server
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.browser_checks import PHONE, check_phone, check_site
from tests.firefox import firefox_page
from tests.support import ROOT

pytestmark = pytest.mark.slow

DOCS = ROOT / "docs"
LIBRARIES = {
    "plots": ["matplotlib"],
    "dask": ["distributed"],
    "sb3": ["stable_baselines3", "sb3_contrib", "torch"],
    "benchmarl": ["benchmarl", "torchrl"],
    "jax": ["jax"],
    "none": ["supersuit"],  # tests use it, and no extra installs it
}
FENCE = re.compile(r"^(?:```(python|bash)(.*?)|<!-- check)\n(.*?)^(?:```|-->)$", re.M | re.S)


def with_extras(extras, folder):
    """An environment for child processes, in which no other extra's library can be imported."""
    for extra in extras:
        pytest.importorskip(LIBRARIES[extra][0])
    absent = [name for extra, names in LIBRARIES.items() if extra not in extras for name in names]
    (folder / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({absent}))"
    )
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT, DOCS / "hooks"))),
        "PATH": os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"])),
        "MPLBACKEND": "agg",
    }


def run(*command, **settings):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", sorted((DOCS / "tutorials").glob("*.md")), ids=lambda page: page.stem
)
def test_a_tutorial_runs_with_only_the_extras_that_it_names(page, tmp_path):
    """A page that the site does not run, since it trains a network, has all its code run here."""
    text = page.read_text(encoding="utf-8")
    (named,) = re.findall(r"You\s+need\s+(?:no|the\s+`(\w+)`)\s+extra", text)
    for file in re.findall(r"(?:code|\.\./\.\./tests)/\w+\.\w+", text):
        shutil.copy(page.parent / file, tmp_path)
    script = ["import subprocess"]
    for language, settings, code in FENCE.findall(text):
        if 'exec="on"' in settings or 'exec="on"' not in text:
            shell = f"subprocess.run(['bash', '-eo', 'pipefail', '-c', {code!r}], check=True)"
            script.append(shell if language == "bash" else code)
    (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")

    extras = [named] if named else []

    assert run(sys.executable, "page.py", cwd=tmp_path, env=with_extras(extras, tmp_path))


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_the_site_builds_without_pytorch_and_works_in_a_browser(tmp_path):
    pytest.importorskip("mkdocs")
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "mkdocs",
        "build",
        "--strict",
        "-d",
        site,
        cwd=ROOT,
        env=with_extras(["plots"], tmp_path),
    )
    handler = functools.partial(Quiet, directory=site)
    with (
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server,
        playwright.sync_playwright() as driver,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            address = f"http://127.0.0.1:{server.server_port}"
            names = [path.relative_to(site).as_posix() for path in site.rglob("*.html")]
            browser = driver.chromium.launch(executable_path=chromium)
            check_site(browser.new_page(), address, names)
            check_phone(browser.new_page(viewport=PHONE, is_mobile=True, has_touch=True), address)
            firefox = shutil.which("firefox-esr") or shutil.which("firefox")
            if firefox and importlib.util.find_spec("websockets"):
                with firefox_page(firefox, tmp_path / "profile") as page:
                    check_site(page, address, ["inspecting.html", "learning.html", "factored.html"])
        finally:
            server.shutdown()
