import io
import sys

import pytest


@pytest.fixture
def save(tmp_path):
    def store(content, name="rows"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return store


@pytest.fixture
def pipe(monkeypatch):
    """Puts some bytes on standard input, and returns its name."""

    def put(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return "-"

    return put


@pytest.fixture
def small_blocks(monkeypatch):
    for module in ("blocks", "lines"):
        monkeypatch.setattr(f"streamclust.sources.files.text.{module}.BLOCK_BYTES", 1 << 11)
