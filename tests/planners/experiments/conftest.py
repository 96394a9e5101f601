import shutil
import sys

import pytest

from tests.planners.experiments.sweeping import SAMPLES


@pytest.fixture
def suite_file(tmp_path):
    """Write a suite beside a copy of the sample planners, and return its path."""
    shutil.copy(SAMPLES / "sample_planners.py", tmp_path)

    def write(text):
        path = tmp_path / "suite.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    yield write
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
