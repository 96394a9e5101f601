"""The package as users get it: built, installed in a new environment, and run from elsewhere."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

import decpomdp_envs as dp
from tests.support import ROOT

PACKAGES = ("decpomdp_envs", "planners")
# Root may write anywhere, until it gives up the capability that lets it.
AS_PLAIN_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]


def run(*command, **settings):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, requirement):
    """A new environment with the package and its core dependencies alone."""
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin" / "python", "-m", "pip", "install", "--no-compile", requirement)
    return folder


def plan_and_simulate(environment, home, prefix=()):
    work = home.parent / "work"
    work.mkdir()
    variables = {"PATH": os.defpath, "HOME": str(home)}

    def decpomdp(*arguments):
        program = environment / "bin" / "decpomdp"
        return run(*prefix, program, *arguments, cwd=work, env=variables)

    planned = decpomdp("solve", "dectiger", "--horizon", 3, "--out", "tiger.json")
    check = json.loads(decpomdp("simulate", "dectiger", "tiger.json", "--json"))

    assert "MADP" in planned  # the table of published values came along
    assert check["exact"] == pytest.approx(5.1908125)
    assert check["consistent"]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository with the working tree's present files."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    folder = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "-c", "commit.gpgsign=false", "commit", "-m", "Copy the working tree")
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """The wheel, which `build` makes from the sdist."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, repository)
    assert (folder / f"decpomdp_envs-{dp.__version__}.tar.gz").exists()
    return folder / f"decpomdp_envs-{dp.__version__}-py3-none-any.whl"


def test_the_citation_names_this_version():
    assert (
        re.search(r"^version: (.*)$", (ROOT / "CITATION.cff").read_text(), re.M)[1]
        == dp.__version__
    )


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_packages_and_nothing_else(repository, wheel):
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}

    assert names == set(run("git", "ls-files", *PACKAGES, cwd=repository).splitlines())
    assert {"decpomdp_envs/py.typed", "planners/py.typed", "planners/published/values.tsv"} <= names


@pytest.mark.slow
def test_it_runs_from_the_wheel_where_nothing_is_writable(wheel, tmp_path):
    prefix = AS_PLAIN_USER if os.geteuid() == 0 else []
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to make a folder read-only for itself")
    environment, home = install(tmp_path / "environment", wheel), tmp_path / "home"
    home.mkdir()
    [installed] = environment.glob("lib/python*/site-packages/planners")
    run("chmod", "-R", "a-w", environment, home)
    try:
        attempt = subprocess.run([*prefix, "touch", installed / "probe"], capture_output=True)
        assert attempt.stderr.startswith(b"touch:")
        plan_and_simulate(environment, home, prefix)
    finally:
        run("chmod", "-R", "u+w", environment, home)

    assert not list(installed.rglob("__pycache__"))


@pytest.mark.slow
def test_it_runs_from_a_git_url(repository, tmp_path):
    environment = install(tmp_path / "environment", f"git+{repository.as_uri()}")
    (tmp_path / "home").mkdir()

    plan_and_simulate(environment, tmp_path / "home")

    assert list(environment.glob("lib/python*/site-packages/planners/**/*.nbi"))  # kernels are kept
