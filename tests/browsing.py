"""A server of the browser interface, and a person who uses it. For the tests in ui/."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import expect

expect.set_options(timeout=30_000)


class Server:
    """`sqlsurvey ui` in a process of its own, with an empty working folder and temporary folder."""

    def __init__(self, folder):
        self.cwd, self.temp, self.log = folder / "cwd", folder / "temp", folder / "stderr.txt"
        self.cwd.mkdir()
        self.temp.mkdir()
        environment = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "sqlsurvey", "ui", "--no-browser"],
                cwd=self.cwd,
                env={**environment, "TMPDIR": str(self.temp)},
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        found = re.search(r"http://\S+", self.process.stdout.readline())
        assert found, self.log.read_text()
        self.address, parts = found[0], urlsplit(found[0])
        self.host, self.port, self.token = parts.netloc, parts.port, parts.query.removeprefix("token=")

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
            self.process.stdout.close()


class Person:
    def __init__(self, page, server, folder):
        self.page, self.server, self.folder = page, server, folder
        self.requests, self.faults = [], []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("websocket", lambda socket: self.requests.append(socket.url))
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", lambda said: said.type == "error" and self.faults.append(said.text))
        page.goto(server.address)
        self.connected()

    def connected(self):
        self.page.wait_for_function("window.did_handshake")

    def go(self, step):
        tab = self.page.get_by_role("tab").filter(has_text=step)
        tab.click()
        expect(tab).to_have_attribute("aria-selected", "true")

    def form(self, key):
        return Form(self, self.page.locator(f"[data-form={key}]"))

    def download(self, button):
        with self.page.expect_download() as started:
            button.click()
        path = self.folder / "downloads" / started.value.suggested_filename
        started.value.save_as(path)
        return path

    def rerun(self, folder):
        """Download the script and run it in a fresh process; return what it prints."""
        script = self.download(self.page.get_by_role("button", name="Download script"))
        folder.mkdir(exist_ok=True)
        done = subprocess.run(
            [sys.executable, script], cwd=folder, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def look(self, name):
        """Keep a screenshot in the folder that SCREENSHOTS names, if it is set."""
        if folder := os.environ.get("SCREENSHOTS"):
            self.page.mouse.move(0, 0)
            self.page.evaluate("scrollTo(0, 0)")
            self.page.wait_for_timeout(700)
            self.page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


class Form:
    def __init__(self, person, section):
        self.page, self.section = person.page, section
        self.results = section.locator(".result")
        self.result = self.results.first

    def field(self, name):
        return self.section.locator(f"[data-field={name}]")

    def box(self, name):
        return self.field(name).locator("input, textarea").first

    def error(self, name):
        return self.field(name).locator(".error")

    def button(self, name):
        return self.section.get_by_role("button", name=name, exact=True).first

    def fill(self, **texts):
        for name, text in texts.items():
            self.box(name).fill(str(text))

    def pick(self, **options):
        for name, option in options.items():
            self.field(name).locator(".q-field__append").last.click()
            self.page.get_by_role("option", name=option, exact=True).click()
            expect(self.page.get_by_role("option")).to_have_count(0)

    def upload(self, name, path):
        with self.page.expect_file_chooser() as chooser:
            self.field(name).locator(".q-uploader").click()
        chooser.value.set_files(path)
        expect(self.field(name)).to_contain_text(f"Uploaded: {path.name}")

    def press(self, name):
        self.button(name).click()

    def run(self, name):
        """Press a button, and wait for its new result."""
        numbers = self.results.evaluate_all("cards => cards.map(card => card.dataset.number)")
        self.press(name)
        others = "".join(f':not([data-number="{number}"])' for number in numbers)
        expect(self.section.locator(f".result{others}")).to_be_visible()

    def rows(self):
        """The cells of the newest result's table."""
        lines = self.result.locator("tbody tr").all()
        return [[text for text in line.locator("td").all_text_contents() if text] for line in lines]


def assert_printed(rows, output):
    """Every row of a table on the page is a line of the script's output."""
    lines = [line.split() for line in output.splitlines()]
    assert rows
    for row in rows:
        assert " ".join(row).split() in lines
