import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bench.local_s3 import lead_to
from streamclust._ext import cpu

# No test may reach a real cloud, whatever credentials this machine has.
lead_to("http://127.0.0.1:9")

pytest.register_assert_rewrite("tests.sources.contract", "tests.sinks.contract", "tests.jobs")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def from_environment(name):
    if not os.environ.get(name):
        pytest.skip(f"{name} is not set")
    return os.environ[name]


@pytest.fixture(scope="session")
def public_data():
    return Path(from_environment("STREAMCLUST_DATA"))


@pytest.fixture(scope="session")
def postgres_url():
    return from_environment("STREAMCLUST_TEST_POSTGRES")


@pytest.fixture(scope="session")
def mysql_url():
    return from_environment("STREAMCLUST_TEST_MYSQL")


@pytest.fixture(params=cpu.paths())
def kernel_path(request, monkeypatch):
    """Runs a test once on each processor path."""
    monkeypatch.setenv("STREAMCLUST_KERNEL", request.param)
    return request.param


def pytest_sessionfinish(session):
    """With STREAMCLUST_TEST_NO_SKIPS set, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("STREAMCLUST_TEST_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def cli(capsys):
    from tests.jobs import command

    return lambda *arguments: command(capsys, *arguments)


@pytest.fixture(autouse=True)
def prompt_time_limit(monkeypatch):
    """Lets a time limit pause a run in this process after its very first piece of work."""
    monkeypatch.setattr("streamclust.runtime.control._LEAST_WORK", 0)


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a process that was started in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def small_segments(monkeypatch):
    """Makes a small table span several segments, as a large one does."""
    monkeypatch.setattr("streamclust.store.spool.SEGMENT_ROWS", 100)
