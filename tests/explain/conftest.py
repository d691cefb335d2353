import os
import shutil

import pytest

_OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("STREAMCLUST_TEST_CHROMIUM"), "chromium", "chromium-browser"]
    path = next(filter(None, map(shutil.which, filter(None, names))), None)
    if path is None:
        pytest.skip("chromium is not on PATH, and STREAMCLUST_TEST_CHROMIUM does not name it")
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(
            executable_path=path, args=_OFF_THE_NETWORK, timeout=0
        ) as chromium,
    ):
        yield chromium
