"""The version of the code itself, which changes with any edit."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def code_version() -> str:
    """A digest of the program, so that no result or compiled kernel outlives the code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
