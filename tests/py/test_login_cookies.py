"""A browser's old cookies and old pages never keep it from the site."""

import html
import itertools

import login_real_rig
import pytest
from login_provider import ANN, Provider
from login_rig import APP, IDENTITY, PAGE, Browser, Rig, cookie_header, send
from selenium.webdriver.common.by import By
from servers import Echo, Handler

LONG = f"{APP}/report?q={'x' * 2048}"
DOMAINS = [None, "app.corp.test", "corp.test"]


@pytest.fixture
def rig(start, tmp_path):
    with Provider() as provider, Echo() as backend:
        yield Rig(start, True, tmp_path, provider, backend)


def logins_to_reach(browser: Browser, url: str = APP) -> int:
    for logins in range(3):
        reply = browser.get(url, PAGE)
        if reply.status == 200:
            return logins
        assert browser.finish(browser.provider.authorize(reply.location)) == url
    raise AssertionError("the logins go round in a loop")


@pytest.mark.parametrize("sizes", [(32, 32), (4000, 7000), (7000, 32), (23_000, 23_000)], ids=str)
def test_a_change_of_cookie_domain_costs_one_login_at_most(rig, sizes):
    gates = {domain: rig.staff(cookie_domain=domain) for domain in DOMAINS}
    for before, after in itertools.permutations(DOMAINS, 2):
        rig.provider.token_size = sizes[0]
        browser = rig.browser(gates[before]).log_in()
        rig.provider.token_size, browser.address = sizes[1], gates[after].address
        # The host and the domain of the same name bind a session alike.
        assert logins_to_reach(browser, f"{APP}/") == ("corp.test" in (before, after)), (before, after)
        backwards = cookie_header(browser.sent()[::-1])
        assert send(browser.address, APP, backwards).status == 200, (before, after)

        browser.get(f"{APP}/oauth2/logout", PAGE)
        assert browser.sent() == [], (before, after)


def test_replicas_with_the_old_and_the_new_cookie_domain_serve_side_by_side(rig):
    rig.provider.token_size = 4000
    gates = [rig.staff(), rig.staff(cookie_domain="corp.test")]
    browser, logins = rig.browser(gates[0]), []
    for gate in gates * 3:
        browser.address = gate.address
        logins.append(logins_to_reach(browser, f"{APP}/"))
    assert logins == [1, 1, 0, 0, 0, 0]


def test_of_two_sessions_that_open_the_fresher_counts(rig, clock):
    def replica(**changes):
        return rig.run({"staff": rig.oidc(**changes)}, env=clock.env, state=str(rig.directory))

    browser = rig.browser(replica()).log_in()
    browser.address = replica(cookie_domain="app.corp.test").address
    rig.provider.refresh_tokens.clear()
    clock.skip(3601)
    assert logins_to_reach(browser, f"{APP}/") == 1
    assert len(browser.sent()) == 2


@pytest.mark.parametrize("domain", ["app.corp.test", ".corp.test"])
def test_stale_cookies_of_any_kind_cost_one_login(rig, domain):
    gate, name = rig.staff(), "berthgate-auth-staff"
    rig.provider.token_size = 7000
    other_secret = rig.browser(rig.staff(session_secret="another-secret-of-32-characters!")).log_in().cookies()
    for stale in [
        other_secret,
        {f"{name}.1": other_secret[f"{name}.1"], f"{name}.7": "left over"},
        {f"{name}.0": "1.8.cut"},
        {f"{name}.0": "2.1.of-a-later-version"},
        {f"{name}.0": "", "berthgate-auth-.x.begun": "1.9.65535", "berthgate-auth-.y.begun": "?"},
    ]:
        browser = rig.browser(gate)
        browser.jar = {(domain, "/", name): value for name, value in stale.items()}
        assert logins_to_reach(browser, f"{APP}/") == 1, list(stale)


@pytest.mark.parametrize(("url", "count"), [(LONG, 22), (f"{APP}/", 300)], ids=["long", "many"])
@pytest.mark.parametrize("settings", [{}, {"callback_host": "login.corp.test", "cookie_domain": "corp.test"}], ids=str)
def test_unfinished_logins_leave_room_for_a_real_one(rig, url, count, settings):
    browser = rig.browser(rig.staff(**settings))
    *_, last = [browser.begin(url) for _ in range(count)]
    assert len(cookie_header(browser.sent(last))["Cookie"]) < 13 * 1024
    assert logins_to_reach(browser, LONG) == 1
    assert browser.finish(last) == url


def test_logins_that_began_at_once_leave_room_too(rig):
    browser = rig.browser(rig.staff())
    for reply in [send(browser.address, LONG, PAGE) for _ in range(22)]:
        browser.keep(LONG, reply)
    assert logins_to_reach(browser, LONG) == 1


def test_a_login_that_began_without_a_marker_still_ends(rig):
    browser = rig.browser(rig.staff())
    callback = browser.begin(LONG)
    (marker,) = [place for place in browser.jar if place[2].endswith(".begun")]
    del browser.jar[marker]
    assert (browser.finish(callback), browser.get().status) == (LONG, 200)


@pytest.mark.parametrize("settings", [{}, {"callback_host": "login.corp.test", "cookie_domain": "corp.test"}], ids=str)
def test_back_after_a_login_returns_to_its_page_and_redeems_nothing(rig, clock, settings):
    browser = rig.browser(rig.run({"staff": rig.oidc(**settings)}, env=clock.env))
    pages = [LONG, "http://wiki.corp.test/two?b=2"] if settings else [LONG, f"{APP}/two?b=2"]
    at_provider = [browser.get(page, PAGE).location for page in pages]
    callbacks = [rig.provider.authorize(url) for url in at_provider]
    assert [browser.finish(url) for url in callbacks] == pages
    clock.skip(1000)

    assert [browser.finish(url) for url in callbacks] == pages
    # The provider's own page gives a new code for the old `state`, or says that it has expired.
    assert browser.finish(rig.provider.authorize(at_provider[0], ANN | {"sub": "eve"})) == LONG
    assert browser.finish(callbacks[1].replace("code=", "error=temporarily_unavailable&x=")) == pages[1]
    assert (browser.get().seen[IDENTITY], rig.provider.calls["/token"]) == ("ann", 2)

    browser.get(f"{APP}/oauth2/logout", PAGE)
    assert browser.get(callbacks[0], PAGE).status == 401


def test_a_callback_that_is_forgotten_or_late_leads_a_user_with_a_session_to_the_site(rig, clock):
    browser = rig.browser(rig.run({"staff": rig.oidc()}, env=clock.env))
    waiting, huge = browser.begin(f"{APP}/waiting"), browser.begin(f"{APP}/huge?{'x' * 5000}")
    browser.finish(huge)
    clock.skip(1000)
    assert [browser.finish(waiting), browser.finish(huge)] == [f"{APP}/waiting", f"{APP}/"]
    browser.jar = {place: value for place, value in browser.jar.items() if place[1] == "/"}
    assert browser.finish(waiting) == f"{APP}/"


class ProviderWithPage(Provider):
    """Its login page has one link, which logs in."""

    def answer(self, request: Handler):
        if not request.path.startswith("/authorize?"):
            return super().answer(request)
        return 200, f'<a href="{html.escape(self.authorize(self.url + request.path))}">Log in</a>'.encode()

    def extra_headers(self, request: Handler) -> dict[str, str]:
        return {"Content-Type": "text/html"} if request.path.startswith("/authorize?") else {}


def test_chromium_gets_past_unfinished_logins_back_and_a_change_of_cookie_domain(start, tmp_path, clean_env):
    def page_at(gate):
        # Cookies take no notice of the port.
        return LONG.replace("corp.test", f"{login_real_rig.DOMAIN}:{gate.address.rpartition(':')[2]}")

    def log_in(page):
        browser.driver.find_element(By.LINK_TEXT, "Log in").click()
        login_real_rig.wait_until(lambda: login_real_rig.DOMAIN in browser.url.split("/")[2], lambda: browser.url)
        assert (browser.url, browser.echo()[IDENTITY]) == (page, "ann")

    with ProviderWithPage() as provider, Echo() as backend, login_real_rig.chromium(clean_env) as browser:
        rig = Rig(start, True, tmp_path, provider, backend)
        alone, shared = page_at(rig.staff()), page_at(rig.staff(cookie_domain=login_real_rig.DOMAIN))
        for _ in range(23):
            browser.driver.get(alone)
        log_in(alone)
        browser.driver.back()
        log_in(alone)

        browser.open(shared)
        log_in(shared)
        browser.open(shared.replace("/report", "/oauth2/logout"))
        assert [cookie["name"] for cookie in browser.cookies() if cookie["name"].endswith("staff.0")] == []
