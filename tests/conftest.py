import json
import signal
from typing import NamedTuple

import pytest
from hypothesis import settings

from planners.cli.app import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run `decpomdp` in this process: `cli("info", "dectiger")`."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Run(ending.value.code or 0, *capsys.readouterr())

    return run


def pytest_collection_modifyitems(items):
    """Start the longest test first, so that no worker waits for it at the end."""
    items.sort(key=lambda item: not item.name.startswith("test_the_site_builds"))
