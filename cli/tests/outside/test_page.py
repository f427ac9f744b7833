"""The page, in headless Chromium."""

import json
import shutil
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
