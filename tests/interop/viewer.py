"""Drives the viewer in Chromium: `viewer.py NAME URL ARGUMENT...`. `tests/it/viewer.rs` makes the trail."""

import csv
import re
import shutil
import sys
import time
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from playwright.sync_api import expect, sync_playwright

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'


def field(page, name):
    return page.locator(f"#filters [name={name}]")


def search(page, **typed):
    for name, value in typed.items():
        field(page, name).fill(value)
    page.get_by_role("button", name="Search").click()


def expect_found(page, total, **filters):
    """The count of events, and every filter in the URL."""
    expect(page.locator("#total")).to_have_text(total)
    assert dict(parse_qsl(urlsplit(page.url).query)) == filters, page.url


def click_value(page, within, name, value):
    page.locator(within).get_by_title(f"Filter by {name}: {value}", exact=True).first.click()


def open_first_row(page):
    page.locator("#rows .link").first.click()


def alter_answers(page, api, change):
    """Edits the API's answers, for states that take a long wait or an outage to reach."""

    def answer(route):
        body = route.fetch().json()
        change(body)
        route.fulfill(json=body)

    page.unroute_all(behavior="ignoreErrors")
    page.route(f"**/api/{api}?*", answer)


def tour(page, url):
    rows, total = page.locator("#rows tr"), page.locator("#total")
    page.goto(url)
    expect(total).to_have_text("1,203 events")
    expect(rows).to_have_count(50)
    expect(page.locator("#chain-verdict")).to_have_text("Chain verified")
    expect(page.locator("#legend")).to_contain_text("120 denied")

    # The newest event is all markup.
    expect(rows.first.locator("td").nth(1)).to_have_text(MARKUP + "\\u202e")
    rows.first.locator(".link").click()
    expect(page.locator("#event")).to_contain_text('"big": 18446744073709551617')
    expect(page.locator("#event")).to_contain_text("<b>bold</b>")
    expect(page.locator("#request .brief")).to_have_count(3)
    expect(page.locator("#tree code")).to_have_text(["root", MARKUP, "leaf"])
    assert page.locator("main img, dialog img, b").count() == 0 and page.title() != "1"
    page.locator("#tree button").first.click()
    expect(page.locator("#detail-title")).to_have_text("job.start")
    page.keyboard.press("Escape")

    # By keyboard alone: the next row, its detail, and back to the same row.
    expect(rows.first.locator(".link")).to_be_focused()
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#detail-title")).to_have_text("job.step")
    page.keyboard.press("Escape")
    expect(rows.nth(1).locator(".link")).to_be_focused()

    # Paging goes past what one answer holds, among events of equal time, with none twice.
    seen = rows.locator("td:nth-child(5)").all_inner_texts()
    for first in range(51, 1204, 50):
        page.locator("#older").click()
        expect(page.locator("#position")).to_contain_text(f"{first:,}–")
        seen += rows.locator("td:nth-child(5)").all_inner_texts()
    assert seen[3:] == [f"r{n}" for n in reversed(range(1200))]
    expect(page.locator("#older")).to_have_attribute("aria-disabled", "true")

    field(page, "actor").fill("user0")
    field(page, "outcome").select_option("denied")
    field(page, "actor").press("Enter")
    expect(total).to_have_text("40 events")
    assert page.url == url + "?actor=user0&outcome=denied"
    page.reload()
    expect(total).to_have_text("40 events")
    expect(field(page, "actor")).to_have_value("user0")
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
    expect(field(page, "outcome")).to_have_value("forbidden")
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


def filters(page, url):
    """This and the following read the trail that `office` makes in `viewer.rs`."""
    for name, value, total in [
        ("tenant", "globex", "10 events"),
        ("resource", "doc/3", "5 events"),
        ("address", "10.0.1.*", "20 events"),
        ("where", "{ip: {cidr: 10.0.0.0/24}}", "20 events"),
        ("text", "red fox", "10 events"),
        ("text", '"red fox"', "4 events"),
    ]:
        page.goto(url)
        search(page, **{name: value})
        expect_found(page, total, **{name: value})

    # Leaving out any one of these filters would export more.
    page.goto(url + "?actor=a*&exact=actor&tenant=acme&where={resource: doc/3}")
    expect(page.locator("#total")).to_have_text("4 events")
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    with open(download.value.path(), newline="", encoding="utf-8") as file:
        exported = [(row["actor"], row["tenant"], row["resource"]) for row in csv.DictReader(file)]
    assert exported == [("a*", "acme", "doc/3")] * 4
    exports = page.get_by_role("link", name="Parquet").get_attribute("href")
    assert exports == "api/export?actor=a*&exact=actor&tenant=acme&where=%7Bresource%3A+doc%2F3%7D&format=parquet"

    search(page, where="{ip: {cidr: nowhere}}")
    expect(page.locator("#notice h2")).to_have_text("The events cannot be shown")


def clicks(page, url):
    page.goto(url)
    expect(page.locator("#top-actor button")).to_have_text(["ann 20", "a* 10", "bob 10", "admin 1", "clock 1"])
    expect(page.locator("#top-action button").first).to_have_text("doc.read 32")
    expect(page.locator("#top-tenant button")).to_have_text(["acme 30", "globex 10"])

    # A clicked value is literal until its own field is edited.
    click_value(page, "#top", "actor", "a*")
    expect_found(page, "10 events", actor="a*", exact="actor")
    search(page, tenant="acme")
    expect_found(page, "7 events", actor="a*", exact="actor", tenant="acme")
    search(page, actor="an*")
    expect_found(page, "16 events", actor="an*", tenant="acme")

    for within, name, value, total in [
        ("#top", "action", "auth.login", "8 events"),
        ("#top", "tenant", "acme", "30 events"),
        ("#legend", "outcome", "denied", "4 events"),
        ("#rows", "actor", "bob", "10 events"),
        ("#rows", "action", "doc.read", "32 events"),
        ("#rows", "outcome", "success", "36 events"),
        ("#rows", "resource", "doc/7", "5 events"),
        ("#rows", "tenant", "globex", "10 events"),
        ("#facts", "address", "10.0.0.1", "20 events"),
        ("#facts", "request", "q19", "3 events"),
    ]:
        page.goto(url)
        expect(page.locator("#total")).to_have_text("43 events")
        if within == "#facts":
            page.get_by_role("button", name="2026-01-01 00:38:00.000").click()
        click_value(page, within, name, value)
        expect_found(page, total, **{name: value})
        expect(page.locator("#detail")).to_be_hidden()
    page.locator("#chips").get_by_text("Request: q19").click()
    expect_found(page, "43 events")

    page.locator("#legend").get_by_text("1 other").click()
    expect_found(page, "3 events", where="{not: {$outcome: [success, failure, denied]}}")

    # The space beside a value opens the row.
    page.goto(url + "?action=auth.login")
    expect(page.locator("#total")).to_have_text("8 events")
    page.locator("#rows td").nth(1).click(position={"x": 4, "y": 4})
    expect(page.locator("#detail-title")).to_have_text("auth.login")
    page.keyboard.press("Escape")

    # By keyboard: right to the actor, and down to the next row's.
    for key in ("ArrowRight", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect_found(page, "2 events", action="auth.login", actor="bob")

    alter_answers(page, "events", lambda found: found["top"]["tenant"].update(is_approximate=True))
    page.goto(url)
    expect(page.locator("#top-tenant button")).to_have_text(["acme at least 30", "globex at least 10"])


def times(page, url):
    newest = page.locator("#rows .link").first
    page.goto(url + "?tenant=acme")
    search(page, since="2026-01-01 00:20")
    expect_found(page, "10 events", tenant="acme", since="2026-01-01T00:20:00Z")
    expect(newest).to_have_text("2026-01-01 00:29:00.000")

    page.get_by_role("button", name="Local").click()
    for _ in ("at once", "after a reload"):
        expect(newest).to_have_text("2026-01-01 09:29:00.000")
        expect(page.locator("th.time")).to_have_text("Time (Asia/Tokyo)")
        expect(page.locator("#axis span").first).to_have_text("2026-01-01 09:20:00")
        expect(field(page, "since")).to_have_value("2026-01-01 09:20:00")
        expect(page.locator("#chain-report")).to_contain_text("Asia/Tokyo")
        page.reload()
    expect_found(page, "10 events", tenant="acme", since="2026-01-01T00:20:00Z")
    open_first_row(page)
    expect(page.locator("#facts dd").first).to_have_text("2026-01-01 09:29:00.000")
    page.keyboard.press("Escape")
    search(page, since="2026-01-01 09:25")
    expect_found(page, "5 events", tenant="acme", since="2026-01-01T00:25:00Z")

    # The API would read this form as UTC.
    search(page, since="2026/01/01 09:00")
    expect(field(page, "since")).to_have_js_property("validationMessage", "Write a local time like 2026-01-02 15:00.")
    search(page, since="36500d")
    expect_found(page, "30 events", tenant="acme", since="36500d")

    # Playwright cannot reach into the browser's calendar, so this sets the input that the calendar would.
    page.goto(url)
    expect(page.locator("#total")).to_have_text("43 events")
    page.get_by_title("Pick the day to stop before").click()
    page.locator("#until-date").fill("2026-01-02")
    expect(field(page, "until")).to_have_value("2026-01-02")
    search(page)
    expect_found(page, "42 events", until="2026-01-01T15:00:00Z")
    page.get_by_role("button", name="UTC", exact=True).click()
    expect(field(page, "until")).to_have_value("2026-01-01 15:00:00")


def evidence(page, url):
    """Leaves the proof in `saved.tlog-proof`."""
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(url + "?actor=admin")
    expect(page.locator("#total")).to_have_text("1 event")
    open_first_row(page)
    event_id = re.search(r'"id": "([0-9a-f]{32})"', page.locator("#event").inner_text())[1]
    expect(page.locator("#event-link")).to_have_attribute("href", f"?id={event_id}")
    page.get_by_role("button", name="Copy link").click()
    expect(page.locator("#evidence-result")).to_have_text("The link is copied.")
    page.goto(page.evaluate("navigator.clipboard.readText()"))
    expect(page.locator("#detail-title")).to_have_text("role.grant")
    expect_found(page, "1 event", id=event_id)

    with page.expect_download() as download:
        page.get_by_role("button", name="Save proof").click()
    assert download.value.suggested_filename == f"{event_id}.tlog-proof"
    download.value.save_as("saved.tlog-proof")
    expect(page.locator("#evidence code")).to_have_text(f"auditflow verify-proof {event_id}.tlog-proof --key PUB")

    page.keyboard.press("Escape")
    page.locator("#chips").get_by_text(f"Event: {event_id}").click()
    expect_found(page, "43 events")
    page.go_back()
    click_value(page, "#facts", "request", "q19")
    expect_found(page, "3 events", request="q19")


def outliers_and_gaps(page, url):
    page.goto(url)
    expect(page.locator("#gaps")).to_have_text("1 gap")
    expect(page.locator("#axis span")).to_have_text(
        ["2026-01-01 00:00:00", "2026-01-01 00:20:30", "2026-01-01 00:40:30"]
    )
    expect(page.locator("#left-out p")).to_have_text(
        ["1 event dated long before this chart. Show earlier", "1 event dated long after this chart. Show later"]
    )
    markers = page.locator("#chart-gaps button")
    expect(markers).to_have_count(0)
    page.get_by_role("button", name="Show earlier").click()
    expect_found(page, "1 event", until="2026-01-01T00:00:00Z")
    expect(page.locator("#rows .link")).to_have_text("1971-01-01 00:00:00.000")

    # The gap was recorded just now, so it is the late one.
    page.go_back()
    page.get_by_role("button", name="Show later").click()
    expect_found(page, "1 event", since="2026-01-01T00:40:30Z")
    expect(markers).to_have_attribute("title", re.compile(r"^1 gap: unread \(only audit objects .*\), 1 event, "))
    markers.click()
    expect(field(page, "action")).to_have_value("auditflow.gap")
    expect(page.locator("#total")).to_have_text("1 event")

    page.goto(url + "?actor=bob")
    page.locator("#gaps").click()
    expect_found(page, "1 event", action="auditflow.gap")
    expect(page.locator("#rows .mark")).to_have_text(["gap"])

    # A marker lies under the bars of its period, here the 21st to the 41st.
    period = {"from": "2026-01-01T00:10:00Z", "to": "2026-01-01T00:20:00Z"}
    alter_answers(page, "verify", lambda check: check["report"]["gaps"]["listed"][0].update(period))
    page.goto(url)
    title = re.compile(r"^1 gap: unread .*, 1 event, 2026-01-01 00:10:00 to 2026-01-01 00:20:00$")
    expect(markers).to_have_attribute("title", title)
    marker = markers.bounding_box()
    first, after = (page.locator("#chart button").nth(index).bounding_box() for index in (20, 41))
    assert abs(marker["x"] - first["x"]) < 2 and abs(marker["x"] + marker["width"] - after["x"]) < 2


def verdicts(page, url):
    badge, report = page.locator("#chain-verdict"), page.locator("#chain-report")

    def open_with(verdict, **changes):
        def change(check):
            check["verdict"] = verdict
            check["report"].update(changes)

        alter_answers(page, "verify", change)
        page.goto(url)

    for verdict, changes, words, tone in [
        ("ok", {}, "Chain verified", "success"),
        ("ok", {"authentic": False}, "Chain consistent, no key given", "failure"),
        ("ok", {"signed": 0, "unsigned": 43}, "Nothing signed yet", "failure"),
        ("ok", {"archives": []}, "Not sealed", "other"),
        ("overdue", {"overdue": ["too old"]}, "Signing overdue", "failure"),
        ("could_not_check", {"unchecked": ["no answer"]}, "Chain not fully checked", "other"),
        ("failed", {"faults": ["first", MARKUP]}, "Chain broken", "denied"),
    ]:
        open_with(verdict, **changes)
        expect(badge).to_have_text(words)
        expect(badge).to_have_class(f"pill {tone}")
        expect(page.locator("#silent")).to_be_hidden()
    expect(report.locator("ul").first.locator("li")).to_have_text(["first", MARKUP])

    silent = {"path": "b", "state": "silent", "statement": {"name": "pod-1"}, "newest_anchor": "2026-01-01T01:00:00Z"}
    open_with("ok", archives=[silent])
    page.get_by_role("button", name="Possible loss").click()
    expect(report).to_be_visible()
    expect(report).to_contain_text("b (pod-1) was last signed at 2026-01-01 01:00:00 UTC, and did not stop cleanly.")

    alter_answers(page, "events", lambda found: found.update(unchecked=["no answer"]))
    page.goto(url + "?actor=nobody")
    expect(report).to_contain_text("43 signed")
    expect(badge).to_have_text("Chain not fully checked")
    expect(page.locator("#notice")).to_contain_text("Part of the trail could not be read")


def unsigned(page, url):
    """The newest record has no anchor."""
    page.goto(url + "?request=q19")
    expect(page.locator("#chain-verdict")).to_have_text("Chain verified, 1 not yet signed")
    expect(page.locator("#rows .mark")).to_have_text(["unsigned", "sanitized"])
    expect(page.locator("#rows .mark").first).to_have_attribute("title", re.compile("^No signature covers"))
    open_first_row(page)
    expect(page.locator("#facts .mark")).to_have_text(["unsigned"])
    expect(page.locator("#request .mark")).to_have_text(["sanitized", "unsigned"])
    expect(page.locator("#tree .mark")).to_have_text(["sanitized", "unsigned"])
    page.get_by_role("button", name="Save proof").click()
    expect(page.locator("#evidence-result")).to_contain_text("No proof: record 44 of trail/default is not yet signed")


def unsealed(page, url):
    """A plain file lies beside the archive, and its one event has no time."""
    page.goto(url + "?actor=pat")
    expect(page.locator("#chain-verdict")).to_have_text("Only partly sealed")
    expect(page.locator("#rows .mark")).to_have_text(["unsealed"])
    open_first_row(page)
    expect(page.locator("#detail-title")).to_have_text("note.add")
    expect(page.locator("#evidence")).to_be_hidden()

    note = "1 event with no time, left out by the time filter."
    page.goto(url + "?until=2026-01-01")
    expect(page.locator("#left-out")).to_contain_text(note)
    search(page, actor="pat")
    expect(page.locator("#notice")).to_contain_text(note)
    page.get_by_role("button", name="Remove that filter").click()
    expect_found(page, "1 event", actor="pat")


def changed_while_open(page, url, segment):
    badge = page.locator("#chain-verdict")
    page.goto(url)
    expect(badge).to_have_text("Chain verified")
    Path(segment).write_bytes(Path(segment).read_bytes().replace(b'"clock"', b'"carol"'))
    search(page, actor="clock")
    expect(page.locator("#notice h2")).to_have_text("No event matches")
    expect(page.locator("#notice-chain")).to_be_visible()
    expect(page.locator("#notice-chain")).to_contain_text("The chain is broken")
    expect(badge).to_have_text("Chain broken")
    search(page, actor="carol")
    expect(page.locator("#rows .mark")).to_have_text(["broken"])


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


SCENARIOS = [
    tour,
    filters,
    clicks,
    times,
    evidence,
    outliers_and_gaps,
    verdicts,
    unsigned,
    unsealed,
    changed_while_open,
    sign_in,
    first_page,
]


def main(name, url, *arguments):
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server"]
        quiet.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(timezone_id="Asia/Tokyo")
        faults = []
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        expect.set_options(timeout=30_000)
        {one.__name__: one for one in SCENARIOS}[name](page, url, *arguments)
        page.unroute_all(behavior="ignoreErrors")
        assert not faults, faults


if __name__ == "__main__":
    main(*sys.argv[1:])
