"""Pytrees, parameters and their domains, errors, devices, and compiled programs."""

import hashlib
from pathlib import Path


def source_digest() -> str:
    """Of the package's code, as it now is on disk."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sources if path.is_file())
    ).hexdigest()


LOADED_SOURCE = source_digest()
"""Taken before any other module loads, since a file may change while the process runs."""
