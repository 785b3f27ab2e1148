import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data are not beside the checkout, in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def write_study(shared_data):
    """Runs one of the scripts beside the public data that write test studies."""

    def write(script, *arguments):
        command = [sys.executable, shared_data.parent / "tools" / script, *map(str, arguments)]
        subprocess.run(command, check=True, capture_output=True)

    return write
