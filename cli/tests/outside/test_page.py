"""The page, in headless Chromium."""

import json
import shutil
import signal
import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=\"document.title='hacked'\"><script>alert(1)</script> oil &amp; <b>gas</b>"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        yield context.new_page()


def search(page, typed):
    page.get_by_label("Query").fill(typed)
    page.get_by_role("button", name="Search").click()
    return page.locator("#matches td")


def test_markup_stays_text_and_looking_ages_nothing(start, page):
    server = start("serve --keep text --retention window:30d --workers 1")
    items = [{"id": "<i>a</i>", "text": MARKUP, "time": "2020-01-01"}, {"text": "coal", "time": "2020-01-04"}]
    server.ask("/items", items)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(server.url)

    [found] = json.loads(server.ask("/search", {"text": "oil", "time": "2020-01-04"}))["matches"]
    expect(search(page, "oil")).to_have_text([f"{found['score']:.4f}", "3d", "<i>a</i>", MARKUP])
    assert page.locator("main img, main script, main b, main i").count() == 0 and page.title() == "streamlsh"
    expect(page.locator("#memory-text")).to_contain_text("of 2,048 MiB")
    expect(page.locator("#workers td").nth(1)).to_have_text("2")
    expect(page.locator("#ages rect:not([height='0'])")).to_have_count(2)
    assert not complaints and all(url.startswith(server.url) for url in requests)

    search(page, '{"like": "<u>none</u>"}')
    expect(page.locator("#outcome")).to_contain_text('holds no item "<u>none</u>"')


def test_it_asks_for_the_token(start, page):
    token = "synthetic-token-0123456789"
    page.goto(start(STREAMLSH_TOKEN=token).url)
    for typed, message in [
        ("\u201cquoted\u201d", "cannot have the character \u201c"),
        ("wrong", "has refused that token"),
    ]:
        page.get_by_label("Token").fill(typed)
        page.get_by_role("button", name="Unlock").click()
        expect(page.get_by_text(message)).to_be_visible()
        page.reload()
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Unlock").click()
    search(page, "oil")
    expect(page.locator("#outcome")).to_contain_text("0 matches")
    expect(page.get_by_label("Token")).to_be_hidden()


def test_a_page_of_another_site_cannot_write(start, page, tmp_path):
    server = start()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        page.goto(f"http://localhost:{site.server_port}")
        post = """url => fetch(url, {method: "POST", mode: "no-cors", body: '{"text": "oil"}'}).catch(() => {})"""
        page.evaluate(post, f"{server.url}/items")
        site.shutdown()
    metrics = server.ask("/metrics")
    assert 'route="/items",status="403"} 1' in metrics and "streamlsh_items_total 0" in metrics


def fits_a_phone(page, has_ids=True):
    page.set_viewport_size({"width": 390, "height": 800})
    heights = page.locator(".id").evaluate_all("all => all.map(id => id.offsetHeight)")
    assert bool(heights) == has_ids
    return page.evaluate("document.documentElement.scrollWidth") <= 390 and max(heights, default=0) < 30


def test_an_empty_server_shows_how_to_add_items_and_a_match_leads_to_others(start, page):
    page.goto(start().url)
    expect(page.locator("#example")).to_contain_text(f"curl {page.url}items -d")
    page.get_by_label("Texts").fill("oil price\noil spill\nprice war")
    page.get_by_role("button", name="Add").click()
    expect(page.locator("#empty")).to_be_hidden()
    expect(search(page, "spill").last).to_have_text("oil spill")
    page.get_by_role("button", name="http:2").click()
    expect(page.locator("#matches td:last-child")).to_have_text(["oil price"])


def test_fields_and_long_texts_are_readable_on_a_phone(start, page):
    server = start("serve --keep text --keep year --scope tenant")
    server.ask("/items", {"id": "f" * 64, "tenant": "a", "text": "oil " * 200 + "finale", "year": 2020})
    page.goto(server.url)
    page.get_by_label("Scope").fill("a")
    cell = search(page, "oil").last
    expect(cell.locator("div").last).to_have_text("year 2020")
    assert "finale" not in cell.inner_text()
    cell.locator("summary").click()
    assert "finale" in cell.inner_text() and fits_a_phone(page)


def test_each_job_shows_its_own_work(start, page, tmp_path):
    (tmp_path / "objects").write_text(json.dumps({"id": "advert", "set": ["boots"]}))
    texts = [{"id": "e" * 40 + str(n), "text": text} for n, text in enumerate([MARKUP, "coal", MARKUP])]
    for job, records, heading, cells in [
        ("group --items -", texts, "Live groups", ["2", "", "", MARKUP]),
        ("dedup --items - --keep text", texts, "Latest duplicates", ["1.0000", "e2", "e0", MARKUP]),
        (
            "follow --objects objects --events -",
            [{"key": "ann", "token": "boots"}],
            "Latest events",
            ["1", "ann", "advert (1)"],
        ),
    ]:
        server = start(f"{job} --output out")
        page.goto(server.url)
        expect(page.locator("#activity-note")).to_contain_text("has come yet")
        server.send(*records)
        expect(page.locator("#latest tbody tr").first.locator("td")).to_contain_text(cells)
        expect(page.locator("h1")).to_have_text(f"streamlsh {job.split()[0]}")
        expect(page.get_by_role("heading", name=heading)).to_be_visible()
        assert page.locator("main img, main b").count() == 0
        # A group's id is in the line of its terms, and has no column.
        assert fits_a_phone(page, has_ids=not job.startswith("group"))


def test_a_resumed_index_is_not_called_empty(start, page):
    first = start("serve --state state")
    first.ask("/items", {"text": "oil"})
    first.process.terminate()
    first.process.wait(60)
    page.goto(start("serve --state state").url)
    expect(page.locator("#state")).to_contain_text("Stream time")
    expect(page.locator("#empty")).to_be_hidden()


def test_an_outage_is_named_and_then_forgotten(start, page):
    server = start()
    server.ask("/items", {"text": "oil"})
    page.goto(server.url)
    expect(search(page, "oil")).to_have_count(4)
    server.process.send_signal(signal.SIGSTOP)
    try:
        expect(search(page, "oil").first).to_be_hidden()
        expect(page.locator("#state")).to_have_text("The server is not answering")
        expect(page.locator("main.stale dd").first).to_have_text("\u2013")
    finally:
        server.process.send_signal(signal.SIGCONT)
    expect(page.locator("#outcome")).to_contain_text("1 match")

    page.route("**/*", lambda route: route.fulfill(status=502, body="<html>Bad Gateway</html>"))
    search(page, "oil")
    for place in ["#state", "#outcome"]:
        expect(page.locator(place)).to_contain_text("a proxy before it, answered with status 502")
    page.unroute("**/*")
    expect(page.locator("#outcome")).to_be_empty()
    expect(page.locator("main.stale")).to_have_count(0)


def test_any_process_searches_vectors_by_id(start, page):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        hosts = ",".join(f"127.0.0.1:{listener.getsockname()[1]}" for listener in [a, b])
    leader, other = (start(f"serve --workers 1 --hosts {hosts} --process {number}") for number in [0, 1])
    leader.ask("/items", [{"id": "a", "vector": [1, 0]}, {"id": "b", "vector": [1, 1]}])
    page.goto(other.url)
    expect(page.get_by_placeholder("The id of an item")).to_be_visible()
    expect(search(page, "a").first).to_have_text("0.7071")
