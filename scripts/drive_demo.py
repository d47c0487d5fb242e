#!/usr/bin/env python3
"""Drives the demo page by keyboard in headless Chromium, and saves docs/demo.png.

Needs `pip install playwright`, and Chromium on PATH or in $CHROMIUM.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import Browser, Page, expect, sync_playwright

ROOT: Path = Path(__file__).resolve().parent.parent
LANES: list[str] = ["gcra", "token-bucket", "fixed-window", "sliding-window", "slots"]


def visit(browser: Browser, url: str, width: int, errors: list[str]) -> Page:
    """Opens the page as a new visitor, who has a cookie and a quota of their own."""
    page = browser.new_context(viewport={"width": width, "height": 700}).new_page()
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto(url)
    expect(page.locator("#backend")).to_have_text(re.compile("^(memory|Redis)$"))
    return page


def press(page: Page, *keys: str) -> None:
    for key in keys:
        page.keyboard.press(key)


def burst_at_phone_width(page: Page) -> None:
    press(page, "Tab", "Enter")
    expect(page.locator("#headers")).to_contain_text("retry-after: 1")
    expect(page.locator("#remaining")).to_have_text("0 of 5")
    expect(page.locator("#retry")).to_contain_text("in 0.")
    for lane in LANES:
        expect(page.locator(f"#{lane} output")).to_have_text("5 of 8 allowed")
    press(page, "Tab", "Tab", "Tab", "Tab", "ArrowDown")
    expect(page.locator("#route")).to_contain_text("token-bucket")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), "the page scrolls sideways"
    page.screenshot(path=ROOT / "target/demo-phone.png", full_page=True)


def window_edge(page: Page) -> None:
    press(page, "Tab", "Tab", "Tab", "Enter")
    expect(page.locator("#fixed-window output")).to_have_text("10 of 11 allowed", timeout=10_000)
    expect(page.locator("#sliding-window output")).to_have_text("6 of 11 allowed")


def steady_stream(page: Page) -> None:
    press(page, "Tab", "Tab", "Space", "Tab", "Tab", "Tab", "ArrowDown", "ArrowDown")
    expect(page.locator("#fixed-window output")).to_contain_text(re.compile("of 3[4-9]"), timeout=20_000)
    page.screenshot(path=ROOT / "docs/demo.png", full_page=True)


def main() -> None:
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        sys.exit("Chromium is not on PATH; install it or set CHROMIUM")
    command = ["cargo", "run", "--quiet", "--example", "demo"]
    with subprocess.Popen(command, cwd=ROOT, env={**os.environ, "PORT": "0"}, stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert demo.stdout
            url = demo.stdout.readline().split()[-1]
            errors: list[str] = []
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=chromium)
                for scene, width in [(burst_at_phone_width, 360), (window_edge, 1024), (steady_stream, 1024)]:
                    page = visit(browser, url, width, errors)
                    scene(page)
                    page.close()
                    print(f"ok: {scene.__name__}")
            assert not errors, errors
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
