import shutil

import pytest
from needs import lacking
from playwright.sync_api import sync_playwright
from report import runs

# Chromium would otherwise call its maker's services by itself.
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def visit():
    """Opens a file, and fails at any console message, dialog or request for something else."""
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    with sync_playwright() as playwright:
        if not program and not shutil.which(playwright.chromium.executable_path):
            lacking("no Chromium: install it, or run `.venv/bin/playwright install chromium`")
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        page, events = browser.new_page(), []
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: events.append(request.url))

        def opened(path):
            events.clear()
            page.goto(path.as_uri(), timeout=120_000)
            assert [each for each in events if not each.startswith("data:")] == [path.as_uri()]
            return page

        yield opened
        browser.close()


@pytest.fixture(scope="session")
def shifting():
    return runs.shifting()


@pytest.fixture(scope="session")
def small():
    return runs.linear()


@pytest.fixture(scope="session")
def marked_up(tmp_path_factory):
    return runs.marked_up(tmp_path_factory.mktemp("marked_up"))
