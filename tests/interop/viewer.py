"""Drives the viewer in Chromium: `viewer.py NAME URL ARGUMENT...`. `tests/it/viewer.rs` makes the trail."""

import csv
import shutil
import sys
import time

from playwright.sync_api import expect, sync_playwright

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'


def tour(page, url):
    rows, total = page.locator("#rows tr"), page.locator("#total")
    page.goto(url)
    expect(total).to_have_text("1,203 events")
    expect(rows).to_have_count(50)
    expect(page.locator("#chain-verdict")).to_have_text("Chain verified")
    expect(page.locator("#legend")).to_contain_text("120 denied")

    # The newest event is all markup.
    expect(rows.first.locator("td").nth(1)).to_have_text(MARKUP + "\\u202e")
    rows.first.click()
    expect(page.locator("#event")).to_contain_text('"big": 18446744073709551617')
    expect(page.locator("#event")).to_contain_text("<b>bold</b>")
    expect(page.locator("#request .brief")).to_have_count(3)
    expect(page.locator("#tree code")).to_have_text(["root", MARKUP, "leaf"])
    assert page.locator("main img, dialog img, b").count() == 0 and page.title() != "1"
    page.locator("#tree button").first.click()
    expect(page.locator("#detail-title")).to_have_text("job.start")
    page.keyboard.press("Escape")

    # By keyboard alone: the next row, its detail, and back to the same row.
    expect(rows.first.locator("button")).to_be_focused()
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#detail-title")).to_have_text("job.step")
    page.keyboard.press("Escape")
    expect(rows.nth(1).locator("button")).to_be_focused()

    # Paging goes past what one answer holds, among events of equal time, with none twice.
    seen = rows.locator("td:nth-child(5)").all_inner_texts()
    for first in range(51, 1204, 50):
        page.locator("#older").click()
        expect(page.locator("#position")).to_contain_text(f"{first:,}–")
        seen += rows.locator("td:nth-child(5)").all_inner_texts()
    assert seen[3:] == [f"r{n}" for n in reversed(range(1200))]
    expect(page.locator("#older")).to_have_attribute("aria-disabled", "true")

    page.get_by_label("Actor").fill("user0")
    page.get_by_label("Outcome").select_option("denied")
    page.get_by_label("Actor").press("Enter")
    expect(total).to_have_text("40 events")
    assert page.url == url + "?actor=user0&outcome=denied"
    page.reload()
    expect(total).to_have_text("40 events")
    expect(page.get_by_label("Actor")).to_have_value("user0")
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    with open(download.value.path(), newline="", encoding="utf-8") as file:
        assert [(row["actor"], row["outcome"]) for row in csv.DictReader(file)] == [("user0", "denied")] * 40

    page.locator("#chart button").first.click()
    expect(total).to_have_text("2 events")
    page.go_back()
    expect(total).to_have_text("40 events")
    page.goto(url + "?outcome=forbidden")
    expect(total).to_have_text("120 events")
    expect(page.get_by_label("Outcome")).to_have_value("forbidden")
    page.goto(url + "?text=nowhere")
    expect(page.locator("#notice")).to_contain_text("No event matches")
    page.goto(url + "?since=<b>soon</b>")
    expect(page.locator("#notice")).to_contain_text("“<b>soon</b>” is not a time")
    page.get_by_role("button", name="Clear").click()
    expect(total).to_have_text("1,203 events")

    def background():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = background()
    page.emulate_media(color_scheme="dark")
    assert background() != light


def sign_in(page, url, token):
    """To a viewer whose archive has been changed."""
    page.goto(url)
    for given in ("x" * 20, token):
        page.get_by_label("Token").fill(given)
        page.keyboard.press("Enter")
        expect(page.locator("#sign-in-error")).to_have_text("That is not the token.")
    expect(page.locator("#chain-verdict")).to_have_text("Chain broken")
    page.reload()
    expect(page.locator("#rows tr")).to_have_count(50)


def first_page(page, url):
    """Prints the seconds to the first rows, and to the histogram of everything."""
    began = time.monotonic()
    page.goto(url, wait_until="commit")
    for selector in ("#rows tr", "#chart button"):
        page.wait_for_selector(selector, state="attached")
        print(f"{time.monotonic() - began:.2f}")


def main(name, url, *arguments):
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server"]
        quiet.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet).new_page()
        faults = []
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        expect.set_options(timeout=30_000)
        {one.__name__: one for one in (tour, sign_in, first_page)}[name](page, url, *arguments)
        assert not faults, faults


if __name__ == "__main__":
    main(*sys.argv[1:])
