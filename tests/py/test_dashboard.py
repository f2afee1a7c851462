"""Drives the dashboard of a real berthgate in Debian's Chromium."""

import http.client
import json
import re
import signal
import time
import urllib.request

import pytest
from browser import PATIENCE_SECONDS, Page, chromium
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

LOOPBACK = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
MARKUP = "<img src=x onerror=alert(1)><b id=injected>"
ROUTES = [
    {"host": "ok.example.com", "respond": {"body": "ok"}},
    {"host": "sick.example.com", "respond": {"status": 503}},
]


class Dashboard(Page):
    def open(self, instance):
        self.origin = f"http://{instance.admin}/"
        self.driver.get(self.origin)
        self.wait_for("#status", "^Ready")

    def wait_for_polls(self):
        for _ in range(2):
            self.wait_for("#uptime", f"^(?!{self.text('#uptime')}$)")


@pytest.fixture(scope="module")
def driver(clean_env):
    with chromium(clean_env) as driver:
        yield driver


@pytest.fixture
def page(driver, start):
    """Fails any test during which the console shows an error or a request leaves the admin port.

    It depends on `start` so that the page is left before its berthgate is stopped.
    """
    page = Dashboard(driver)
    page.resize(1280)
    page.prefer("light")
    yield page
    driver.get("about:blank")
    console = [entry["message"] for entry in driver.get_log("browser") if entry["level"] in ("WARNING", "SEVERE")]
    events = [json.loads(entry["message"])["message"] for entry in driver.get_log("performance")]
    urls = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
    assert [line for line in console if not (page.expected_errors and re.search(page.expected_errors, line))] == []
    assert f"{page.origin}api/stats" in urls
    assert [url for url in urls if not url.startswith((page.origin, "data:"))] == []


@pytest.fixture(scope="module")
def demo(start_for_module):
    return start_for_module("demo", *LOOPBACK)


@pytest.fixture
def configure(tmp_path):
    def write(**config):
        # A rename, so that a reload never sees half a file.
        (tmp_path / "next").write_text(json.dumps({"access_log": "none", **config}))
        return (tmp_path / "next").replace(tmp_path / "berthgate.yaml")

    return write


@pytest.fixture
def serve(start, configure):
    return lambda **config: start("run", "-c", configure(**config), *LOOPBACK)


def request(instance, *hosts):
    connection = http.client.HTTPConnection(instance.address, timeout=10)
    for host in hosts:
        connection.request("GET", "/", headers={"Host": host})
        connection.getresponse().read()
    connection.close()


def test_routes_show_their_source_and_backends(page, demo):
    page.open(demo)
    page.wait_for(".route", r"api\.example\.com / ecs:demo/api from tags \d/\d healthy")
    page.wait_for(".route", r"legacy\.example\.com / alb from the file 1/1 healthy")
    page.wait_for(".route", r"staff\.example\.com / login staff")
    page.wait_for(".route", r"reports\.localhost / ecs:demo/reports from tags asleep")
    page.wait_for("#certificates", r"\*\.example\.com 89 days left file")
    assert page.text("#problems") == ""

    page.press("/", "SHOP eu-west-1a")
    page.wait_for("#route-count", "^1 of 10$")
    page.press(Keys.TAB, Keys.TAB, Keys.TAB, Keys.ENTER)
    assert page.find(".toggle").get_attribute("aria-expanded") == "true"
    page.wait_for(".detail", "from the tags of ecs:demo/shop")
    page.wait_for(".backends", r"127\.0\.0\.1:\d+ healthy eu-west-1a shop:\d+ [0-9a-f]{32} \d+ (s|min) 0")


def test_a_deployment_is_shown_while_it_rolls_and_when_it_ends(page, demo):
    page.open(demo)
    # The revisions of checkout are rolled back instead.
    rolling = r"(ecs:demo/(?:web|api|shop)) \w+:(\d+) → (\w+:(\d+)) \d of \d backends on \3"
    roll = page.wait_for("#rolls", rolling)
    assert int(roll[4]) == int(roll[2]) + 1
    page.wait_for("#rolled", f"{roll[1]} is on {roll[3]}")


def test_graphs_follow_the_traffic(page, serve, configure):
    instance = serve(routes=ROUTES)
    page.open(instance)
    page.wait_for("#rate .figures", "^0 a second")

    def send():
        request(instance, *["ok.example.com"] * 3, "sick.example.com")

    page.wait_for("#errors .figures", "^25% of requests", send)
    page.wait_for("#rate .figures", "^[1-9]", send)
    page.wait_for("#latency .figures", r"[\d.]+ ms p50 [\d.]+ ms p95 [\d.]+ ms p99", send)
    page.wait_for(".route", r"ok\.example\.com .* 0% .* sick\.example\.com .* 100%", send)
    Select(page.find("#order")).select_by_value("errors")
    page.wait_for(".toggle", "^sick", send)
    page.find("#troubled").click()
    page.wait_for(".toggle", r"^sick\.example\.com /$", send)

    lines = "return [...document.querySelectorAll('.line')].map(line => line.getAttribute('d'))"
    before = page.run(lines)
    page.wait_for_polls()
    assert len(before) == 5
    assert all(old.startswith("M") and old != new for old, new in zip(before, page.run(lines), strict=True))

    # The counters of a removed route vanish, which must not read as a negative rate.
    configure(routes=ROUTES[1:])
    page.wait_for("#route-count", r"\b1$")
    page.wait_for("#rate .figures", "^0 a second")
    assert re.fullmatch(r"In the last .*: from 0 to [1-9][\d.]* a second", page.find("#rate svg").accessible_name)


def test_explain_works_by_keyboard(page, start):
    # An older demo may be showing its bad revision as a problem, which is one more stop for the Tab key.
    page.open(start("demo", *LOOPBACK))
    page.press(Keys.TAB, Keys.TAB, Keys.TAB)
    assert page.driver.switch_to.active_element.accessible_name == "URL"
    page.press("shop.example.com/cart", Keys.ENTER)
    page.wait_for("#answer", r"^shop\.example\.com / → ecs:demo/shop .* 405 for methods other than GET, HEAD")
    page.wait_for("#answer", r"Would serve \(\d\) 127\.0\.0\.1:\d+ eu-west-1")

    page.press(Keys.HOME, "no", Keys.ENTER)
    page.wait_for("#answer", "^No route .* 404")

    page.expected_errors = "api/explain.*400"
    page.press(Keys.HOME, "/", Keys.ENTER)
    page.wait_for("#answer", "give a URL with a host")


def test_explain_sends_the_method_and_headers(page, serve):
    when = {"method": ["POST"], "header": {"x-canary": "a&b"}}
    page.open(serve(routes=[{"when": when, "redirect": {"to": "/new"}}]))
    page.find("summary").click()
    page.find("#headers").send_keys("\nx-canary: a&b\n")
    page.find("#url").send_keys("example.com", Keys.ENTER)
    page.wait_for("#answer", "^No route .* is not met")
    page.find("#method").send_keys(Keys.END, Keys.BACKSPACE * 3, "post", Keys.ENTER)
    page.wait_for("#answer", r"^\* / → redirect")


def test_a_problem_comes_and_goes_and_markup_stays_text(page, serve, configure):
    config = {
        "upstreams": {MARKUP: {"servers": ["127.0.0.1:1"]}},
        "routes": [{"name": MARKUP, "host": "a.example.com", "upstream": MARKUP}],
    }
    page.open(serve(**config))
    page.find(".toggle").click()
    page.wait_for(".detail", re.escape(f"Route {MARKUP}, from the file. {MARKUP}: 1 backend"))
    page.find("#url").send_keys("a.example.com", Keys.ENTER)
    page.wait_for("#answer", re.escape(MARKUP))

    configure(**config, **{MARKUP: 1})
    page.wait_for("#problems", re.escape(MARKUP))
    assert page.text("#status") == "Ready, 1 problem"
    assert page.find("#problems").location["y"] < page.find("#traffic").location["y"]
    assert page.count("img, #injected") == 0

    configure(**config)
    page.wait_for("#status", "^Ready$")
    assert page.text("#problems") == ""


def test_a_thousand_routes_keep_the_document_small_and_still(page, serve, configure):
    upstreams = {f"app{n}": {"servers": ["127.0.0.1:1"]} for n in range(1000)}
    routes = [{"host": f"{name}.example.com", "upstream": name} for name in upstreams]
    page.open(serve(upstreams=upstreams, routes=routes))
    assert page.text("#route-count") == "1,000"
    assert page.count("*") < 3000

    page.find("#more").send_keys(Keys.ENTER)
    assert page.count(".route") == 200
    page.press(Keys.ENTER)
    page.wait_for(".detail", r"app100: 1 backend")
    page.run("""
        getSelection().selectAllChildren(document.querySelector('.backends td'));
        window.changes = 0;
        // A backend's age is the one thing here that moves on an idle instance.
        const matters = (change) => !change.target.matches('.backends .number');
        new MutationObserver((found) => { changes += found.filter(matters).length; })
            .observe(document.querySelector('#routes'), {subtree: true, childList: true});
    """)
    page.wait_for_polls()
    assert page.run("return changes") == 0

    configure(upstreams=upstreams, routes=routes[1:])
    page.wait_for("#route-count", "^999$")
    assert page.text(":focus") == "app100.example.com /"
    assert page.run("return getSelection().toString()") == "127.0.0.1:1"

    page.find("#filter").send_keys("app987.")
    page.wait_for(".toggle", r"^app987\.example\.com /$")
    page.find("#filter").send_keys("nothing")
    page.wait_for("#no-routes", "No route matches")


@pytest.mark.parametrize("width", [375, 768])
def test_a_narrow_screen_needs_no_sideways_scrolling(page, serve, configure, width):
    name, host = "n" * 200, f"{'h' * 60}.{'o' * 60}.example.com"
    config = {
        "upstreams": {name: {"servers": ["127.0.0.1:1"]}},
        "routes": [{"host": host, "name": name, "upstream": name}],
    }
    page.resize(width)
    page.open(serve(**config))
    configure(**config, **{name: 1})
    page.find(".toggle").click()
    page.find("#url").send_keys(f"{host}/{name}", Keys.ENTER)
    for selector in ("#problems", ".backends", "#answer"):
        page.wait_for(selector, name)
    boxes = "[...document.querySelectorAll('html, .card')]"
    assert page.run("return innerWidth") == width
    assert page.run(f"return {boxes}.filter(n => n.scrollWidth > n.clientWidth).map(n => n.id || n.tagName)") == []


def luminance(color):
    """As WCAG defines it, of `#rgb` or `#rrggbb`."""
    digits = color[1:] if len(color) == 7 else "".join(digit * 2 for digit in color[1:])
    channels = (byte / 255 for byte in bytes.fromhex(digits))
    red, green, blue = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels)
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_both_schemes_are_legible(page, demo, scheme):
    page.prefer(scheme)
    page.open(demo)

    def of(name):
        return luminance(page.run("return getComputedStyle(document.body).getPropertyValue(arguments[0])", f"--{name}"))

    for ground in ("page", "card", "inset"):
        assert (of(ground) < 0.5) == (scheme == "dark")
        for ink in ("text", "muted", "accent", "violet", "good", "warn", "bad"):
            darker, lighter = sorted([of(ground), of(ink)])
            assert (lighter + 0.05) / (darker + 0.05) >= 4.5, f"{ink} on {ground}"


def test_every_control_and_graph_has_a_name(page, demo):
    page.open(demo)
    page.find("summary").click()
    nodes = page.driver.find_elements(By.CSS_SELECTOR, "input, select, textarea, button:not([hidden]), [role=img]")
    assert [node.get_attribute("outerHTML") for node in nodes if not node.accessible_name] == []


def test_pause_holds_the_page_until_resumed(page, serve, configure):
    instance = serve(routes=ROUTES)
    page.open(instance)
    page.find("#pause").click()
    before = page.text("header, main")
    configure(routes=ROUTES[:1])
    deadline = time.monotonic() + PATIENCE_SECONDS
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while len(json.load(direct.open(f"{page.origin}api/routes", timeout=10))["routes"]) > 1:
        assert time.monotonic() < deadline
        time.sleep(0.1)
    # Long enough for a poll, which must change nothing.
    time.sleep(1.5)
    assert page.text("header, main") == before
    page.find("#pause").click()
    page.wait_for("#route-count", "^1$")


def test_a_stall_a_drain_and_an_exit_are_announced(page, serve):
    page.expected_errors = r"/api/(routes|stats) .*net::ERR_"
    instance = serve(routes=ROUTES, drain={"delay": "5m", "timeout": "5m"})
    page.open(instance)

    instance.process.send_signal(signal.SIGSTOP)
    page.wait_for("[role=alert]", r"^Connection lost: .* the state at \d\d:\d\d:\d\d")
    assert page.count(".route") == 2
    instance.process.send_signal(signal.SIGCONT)
    page.wait_for("#status", "^Ready$")
    assert page.text("[role=alert]") == ""

    instance.process.terminate()
    page.wait_for("#status", "^Draining$")
    instance.process.kill()
    page.wait_for("#status", "^Connection lost$")
