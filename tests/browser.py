"""Opening a page in Chromium, as its reader would."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

PHONE = 360
A4 = 672, 1001  # The width and the height within its margins, in pixels.
# The elements that stick out of the page, scroll or hide part of themselves, or cannot be split and are too tall.
CUT_OFF = """height => [...document.querySelectorAll("html, body, body *")].filter(element => {
    const box = element.getBoundingClientRect();
    const isOutside = box.left < -0.5 || box.right > document.documentElement.clientWidth + 0.5;
    const isTall = box.height > height && getComputedStyle(element).breakInside === "avoid";
    return box.width && (isOutside || isTall || element.scrollWidth > element.clientWidth + 1 && element.clientWidth);
}).map(element => element.outerHTML.slice(0, 80))"""


@contextmanager
def opened(path):
    """Yield the page. It must log nothing, open no dialog, and ask for no other file."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    address = Path(path).resolve().as_uri()
    events = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url == address or events.append(request.url[:80]))
        page.goto(address)
        page.wait_for_selector("body.ready")
        yield page
    assert not events, events


def point_at(page, figure, across, down):
    """Move the pointer to fractions of a figure's size, and return what is read out."""
    canvas = page.locator(f"#{figure} + canvas")
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    return page.locator(".readout").inner_text() if page.locator(".readout").is_visible() else ""


def check_page(path):
    """Check a page on a screen, a phone and A4, and zoom each figure that can be. Return its text."""
    with opened(path) as page:
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        page.evaluate("""() => document.querySelectorAll("[aria-label='Zoom in']").forEach(one => one.click())""")
        assert page.locator("canvas.zoomed").count() == page.locator("[data-zoom]").count()
        text = page.locator("body").inner_text()
        page.set_viewport_size({"width": PHONE, "height": 700})
        assert not (cut := page.evaluate(CUT_OFF, 10**6)), cut
        page.emulate_media(media="print")
        page.set_viewport_size({"width": A4[0], "height": A4[1]})
        assert not (cut := page.evaluate(CUT_OFF, A4[1])), cut
    assert "could not be" not in text, text
    return text


def check_report(folder):
    """Check a run's report, which must have every part, in order. Return its text."""
    text = check_page(Path(folder, "report.html"))
    parts = ["The answer", "The data", "The assumptions", "Physics", "Noise", "Prior", "The fit to the data"]
    parts += ["The prior beside the posterior", "Correlations", "The sampler", "Versions and inputs"]
    assert [line for line in text.splitlines() if line in parts][-len(parts) :] == parts, text
    return text
