"""The little that tests need of two browsers. Playwright cannot drive Debian's Firefox."""

import base64
import contextlib
import itertools
import json
import re
import subprocess
import time

from websockets.sync.client import connect


class Tab:
    def wait_for(self, condition):
        for _ in range(200):
            if self.run(f"Boolean({condition})"):
                return
            time.sleep(0.05)
        raise AssertionError(f"never true: {condition}")


class ChromiumTab(Tab):
    def __init__(self, page):
        self.page = page

    def open(self, address):
        self.page.goto("about:blank")
        self.page.goto(address)

    def run(self, expression):
        return self.page.evaluate(expression)

    def resize(self, width):
        self.page.set_viewport_size({"width": width, "height": 700})

    def leave_and_return(self, address):
        self.page.goto(address)
        self.page.go_back()

    def press_enter(self):
        self.page.keyboard.press("Enter")

    def pdf(self, landscape):
        return self.page.pdf(landscape=landscape)


class FirefoxTab(Tab):
    """Through WebDriver BiDi."""

    def __init__(self, socket):
        self.socket, self.numbers = socket, itertools.count()
        self.ask("session.new", capabilities={})
        self.context = self.ask("browsingContext.create", type="tab")["context"]

    def ask(self, method, **params):
        number = next(self.numbers)
        self.socket.send(json.dumps({"id": number, "method": method, "params": params}))
        while (answer := json.loads(self.socket.recv(timeout=60))).get("id") != number:
            pass
        assert answer["type"] == "success", answer
        return answer["result"]

    def _go(self, address):
        self.ask("browsingContext.navigate", context=self.context, url=address, wait="complete")

    def open(self, address):
        self._go("about:blank")
        self._go(address)

    def run(self, expression):
        found = self.ask(
            "script.evaluate", expression=f"JSON.stringify(({expression}) ?? null)",
            target={"context": self.context}, awaitPromise=False,
        )  # fmt: skip
        assert found["type"] == "success", found
        return json.loads(found["result"]["value"])

    def resize(self, width):
        viewport = {"width": width, "height": 700}
        self.ask("browsingContext.setViewport", context=self.context, viewport=viewport)

    def leave_and_return(self, address):
        here = self.run("location.href")
        self._go(address)
        self.ask("browsingContext.traverseHistory", context=self.context, delta=-1)
        for _ in range(200):
            with contextlib.suppress(AssertionError):  # while there is no document
                if self.run("[location.href, document.readyState]") == [here, "complete"]:
                    return
            time.sleep(0.05)

    def press_enter(self):
        keys = [{"type": kind, "value": "\ue006"} for kind in ("keyDown", "keyUp")]
        actions = [{"type": "key", "id": "keyboard", "actions": keys}]
        self.ask("input.performActions", context=self.context, actions=actions)

    def pdf(self, landscape):
        orientation = "landscape" if landscape else "portrait"
        found = self.ask("browsingContext.print", context=self.context, orientation=orientation)
        return base64.b64decode(found["data"])


@contextlib.contextmanager
def firefox_tab(program, profile):
    log = profile / "log"
    words = [
        program,
        "--headless",
        "--no-remote",
        "--profile",
        profile,
        "--remote-debugging-port=0",
    ]
    with log.open("w") as output, subprocess.Popen(words, stdout=output, stderr=output) as firefox:
        try:
            for _ in range(1200):
                if found := re.search(r"ws://127.0.0.1:\d+(?=\s)", log.read_text(errors="replace")):
                    break
                time.sleep(0.05)
            assert found, log.read_text(errors="replace")
            with connect(f"{found[0]}/session", max_size=None, proxy=None) as socket:
                yield FirefoxTab(socket)
        finally:
            firefox.terminate()
