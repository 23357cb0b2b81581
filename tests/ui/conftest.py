import os
import shutil
from urllib.parse import urlsplit

import pytest
from browsing import Person, Server
from playwright.sync_api import sync_playwright


@pytest.fixture
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "These tests need Chromium on PATH, or its path in CHROMIUM."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])
        yield browser
        browser.close()


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path)
    yield server
    server.stop()
    assert server.log.read_text() == ""
    assert server.process.returncode == 0
    assert [*server.cwd.iterdir(), *server.temp.iterdir()] == []


@pytest.fixture
def person(server, browser, tmp_path):
    """Whatever they do, the page stays free of errors and asks no other host for anything."""
    page = browser.new_page(viewport={"width": 1400, "height": 860})
    person = Person(page, server, tmp_path)
    yield person
    person.look("last")
    assert person.faults == []
    places = [urlsplit(url.removeprefix("blob:")) for url in person.requests if not url.startswith("data:")]
    assert {place.netloc for place in places} == {server.host}
    page.close()
