from datetime import timedelta

import pytest

from bench.local_s3 import local_s3
from streamclust.runtime.storage import client, failures


@pytest.fixture(scope="session")
def s3_server():
    with local_s3() as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """The server without faults, and clients that lose no time between their attempts."""
    instant = timedelta(milliseconds=1)
    backoff = {"init_backoff": instant, "max_backoff": 2 * instant, "base": 2}
    monkeypatch.setitem(client._RETRIES, "backoff", backoff)
    monkeypatch.setitem(client._RETRIES, "max_retries", 1)
    monkeypatch.setattr(failures, "RETRY_SECONDS", (0, 0))
    monkeypatch.setattr("streamclust.engine.publish._RETRY_SECONDS", (0,))
    s3_server.requests.clear()
    yield s3_server
    s3_server.fault = lambda request: None


@pytest.fixture
def bucket(s3):
    return s3.new_bucket()
