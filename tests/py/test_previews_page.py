"""Drives the previews' page and the waiting page in one Chromium."""

import json
import re
import time

import previews_rig
import pytest
from browser import chromium
from previews_rig import ACCOUNT, DEFAULT_KEY, NO_IMAGE, PreviewsPage
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

MARKUP = "<img src=x onerror=alert(1)><b id=injected>"
AWS_WORDS = re.compile(rf"{ACCOUNT}|arn:|amazonaws|ecs:|IAM|AccessDenied|CannotPull")


@pytest.fixture(scope="module")
def aws(berthgate, clean_env, start_for_module, tmp_path_factory):
    with previews_rig.account(berthgate, clean_env, start_for_module, tmp_path_factory.mktemp("previews")) as account:
        yield account


@pytest.fixture(scope="module")
def driver(clean_env):
    with chromium(clean_env) as driver:
        yield driver


@pytest.fixture
def tab(driver, aws):
    """Fails any test during which the console shows more than a refused request."""
    # A new tab has no drafts.
    driver.switch_to.new_window("tab")
    page = PreviewsPage(driver)
    page.resize(1280)
    yield page
    aws.ask("heal")
    console = [entry for entry in driver.get_log("browser") if entry["level"] in ("WARNING", "SEVERE")]
    driver.close()
    driver.switch_to.window(driver.window_handles[0])
    assert [entry["message"] for entry in console if entry["source"] != "network"] == []


@pytest.fixture
def page(tab, aws):
    tab.driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": previews_rig.HURRY})
    tab.open(aws.url("previews"))
    return tab


def test_in_the_demo_a_preview_is_launched_watched_opened_read_and_stopped(tab, start):
    page = tab
    port = start("demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0").address.split(":")[1]
    page.open(f"http://previews.localhost:{port}/")
    Select(page.find("[name=data]")).select_by_visible_text("Large")
    page.launch("Checkout", branch="feature/checkout")
    own = "[data-name=checkout]"
    page.wait_for(f"{own} .state:has(progress)", "Getting a network|Pulling and starting")
    page.wait_for(own, r"checkout\.localhost .*Serving feature/checkout storefront:1")
    assert page.run("return document.querySelector('#changes[role=status]').textContent") == "checkout: Serving."
    link = page.run("return document.querySelector(arguments[0]).href", f"{own} h3 a")
    assert link == f"http://checkout.localhost:{port}/"

    page.driver.get(link)
    page.wait_for("body", "DATA_SET=large")
    page.driver.back()
    page.wait_for(own, "Serving")
    page.click(f"{own} .actions .view")
    page.wait_for("#viewer", r"Logs of checkout .*GET /")
    page.find("#viewer button").click()

    page.click(f"{own} .stop")
    page.answer(yes=True)
    page.wait_for(own, "Stopp(ed|ing) feature/checkout")
    assert page.count(f"{own} .stop") == 0

    page.driver.get(f"http://reports.localhost:{port}/")
    assert page.driver.title == "Starting"
    page.wait_for("body", "reports:1")


# What is typed


def test_text_that_is_too_long_is_refused_and_kept_whole(page, aws):
    name = "a-very-long-name-" + "x" * 66
    page.launch(name, note="n" * 300)
    page.error_of("subdomain", "^A name has 2 to 63 characters, and this one has 83.$")
    page.error_of("note", "longer than the limit of 255")
    assert page.values() == [name, "main", "small", "n" * 300, "", "web"]
    assert aws.launches(name[:63]) == []


def test_each_error_stands_beside_its_field_in_the_forms_words(page, aws):
    page.launch("9lives", branch=MARKUP, taskdef="other")
    page.error_of("subdomain", "^A name cannot start with a digit")
    page.error_of("branch", "^This value becomes an ECS tag")
    page.error_of("taskdef", "^other cannot be launched here. These can: web, next")
    assert page.text("#launcher [role=alert]") == "Nothing was launched. Correct the marked fields."
    assert not re.search("subdomain|taskdef|parameter|previews\\.", page.text("#launch"))
    assert page.driver.switch_to.active_element.accessible_name == "Name"
    assert page.values() == ["9lives", MARKUP, "small", "", "", "other"]
    assert page.count("#injected") == 0

    page.launch("", branch="", taskdef="")
    for name, words in [("subdomain", "Enter a name"), ("branch", "needs a value"), ("taskdef", "Enter 1 to 10")]:
        page.error_of(name, words)

    page.launch("worded", taskdef="web:99")
    page.error_of("taskdef", "^ECS has no task definition web:99")
    assert page.count("[aria-invalid=true]") == 1

    page.launch("worded", taskdef="web")
    page.wait_for("#launcher [role=status]", "^Launched worded")
    assert (page.count("[aria-invalid=true]"), page.text("#launcher .bad")) == (0, "")


def test_typed_text_survives_a_refusal_by_aws_a_lost_connection_and_a_reload(page, aws):
    page.find("#launcher .another").click()
    page.press("next")
    aws.ask("fail", calls="ecs:RunTask", fault="AccessDenied")
    page.launch("kept", note="my words", key="typed-hush")
    page.wait_for("#launcher [role=alert]", "^The launch failed. ecs:RunTask failed")
    assert page.values() == ["kept", "main", "small", "my words", "typed-hush", "web", "next"]

    page.driver.execute_cdp_cmd("Network.enable", {})
    page.driver.execute_cdp_cmd("Network.setBlockedURLs", {"urls": ["*/launch"]})
    page.find("#launcher .primary").click()
    page.wait_for("#launcher [role=alert]", "^The server does not answer. It may have been done all the same")
    assert "typed-hush" not in page.run("return JSON.stringify(sessionStorage)")

    page.driver.refresh()
    page.wait_for("#list", ".")
    assert page.values() == ["kept", "main", "small", "my words", "", "web", "next"]


# Launching, replacing and stopping


def test_replacing_is_asked_first_also_for_a_launch_that_the_list_does_not_show(page, aws):
    page.freeze_list()
    aws.launch("taken", branch="hers", key="her-hush")
    page.launch("Taken", branch="mine")
    question = page.answer(yes=False)
    assert re.search(r"(?s)taken is running.*branch: hers.*web:1.*Replace it\?", question)
    assert "her-hush" not in question
    page.wait_for("#launcher [role=status]", "^Nothing was launched")
    assert (len(aws.launches("taken")), page.values()[:2]) == (1, ["Taken", "mine"])

    # A yes holds only for the launch that the question described.
    page.find("#launcher .primary").click()
    page.wait_for_question()
    aws.launch("taken", branch="his")
    assert "branch: hers" in page.answer(yes=True)
    assert "branch: his" in page.answer(yes=True)
    page.wait_for("#launcher [role=status]", "^Launched taken")
    assert [tags["branch"] for tags in aws.launches("taken")] == ["hers", "his", "mine"]


def test_a_name_that_another_route_owns_is_refused_and_never_shown_as_serving(page, aws):
    page.launch("wiki")
    page.error_of("subdomain", r"^wiki\.localhost belongs to the route wiki")
    assert (aws.launches("wiki"), page.values()[0]) == ([], "wiki")

    # The API launches it, as mirage-ecs would.
    aws.launch("wiki")
    page.launch("shared")
    page.wait_for("[data-name=wiki]", "The route wiki takes the requests for this host. Unreachable")
    assert page.count("[data-name=wiki] h3 a") == 0
    page.wait_for("[data-name=shared]", "The route hooks takes some of the requests for this host. Serving")


def test_a_double_click_launches_one_task_and_says_so(page, aws):
    page.fill(subdomain="twice", branch="main")
    ActionChains(page.driver).double_click(page.find("#launcher .primary")).perform()
    page.wait_for("#launcher [role=status]", "^Launched twice")

    # The second click of a slow double click comes after the answer.
    spot = page.run("return document.querySelector('#launcher .primary').getBoundingClientRect()")
    for kind in ("mousePressed", "mouseReleased"):
        event = {"type": kind, "x": spot["x"] + 9, "y": spot["y"] + 9, "button": "left", "clickCount": 2}
        page.driver.execute_cdp_cmd("Input.dispatchMouseEvent", event)
    page.wait_for("[data-name=twice]", "Serving")
    assert page.text("#launcher [role=status]").startswith("Launched twice")
    assert len(aws.launches("twice")) == 1


def test_a_relaunch_repeats_the_parameters_that_the_list_shows_and_keeps_a_masked_one_unseen(page, aws):
    aws.launch("again", taskdef="web next", branch="fix/it", data="huge", note="first try", key="own-hush")
    page.driver.refresh()
    page.wait_for("[data-name=again]", r"Serving fix/it web:1 .* data huge note first try key \*+")
    page.fill(subdomain="unrelated")
    page.click("[data-name=again] .relaunch")
    page.wait_for("#relaunch", "Relaunch again .* replaced once the new ones are ready")
    values = page.values("#relauncher")
    assert (values[:4], sorted(values[4:])) == (["fix/it", "huge", "first try", ""], ["next:1", "web:1"])
    for secret in ("own-hush", DEFAULT_KEY):
        assert secret not in page.driver.page_source + aws.api("list?status=all")[1]

    page.fill("#relauncher", note="second try")
    page.driver.refresh()
    page.wait_for("[data-name=again]", "Serving")
    page.click("[data-name=again] .relaunch")
    page.wait_for("#relaunch", "your earlier edits")
    page.find("#relauncher .primary").click()
    page.wait_for("#done", "^Relaunched again")
    first, _, *again = aws.launches("again")
    assert again == [{**first, "note": "second try"}] * 2 and first["key"] == "own-hush"
    assert page.values()[0] == "unrelated"


def test_stop_is_confirmed_and_asks_again_for_a_launch_that_the_list_does_not_show(page, aws):
    aws.launch("precious")
    page.wait_for("[data-name=precious]", "Serving")
    page.freeze_list()
    aws.behave("held", held=True)
    aws.launch("precious", taskdef="held", branch="newer")
    page.click("[data-name=precious] .stop")
    assert page.answer(yes=False).startswith("Stop precious?")

    page.click("[data-name=precious] .stop")
    page.answer(yes=True)
    assert "branch: newer" in page.answer(yes=False)
    page.wait_for("#done", "^precious was not stopped")
    assert [task["subdomain"] for task in json.loads(aws.api("list")[1])["result"]].count("precious") == 2

    aws.ask("fail", calls="ecs:StopTask", fault="AccessDenied")
    page.wait_for("[data-name=precious]", "newer")
    page.click("[data-name=precious] .stop")
    page.answer(yes=True)
    page.wait_for("#notice", "^Stopping precious failed. ecs:StopTask failed")

    aws.ask("heal")
    page.click("[data-name=precious] .stop")
    page.answer(yes=True)
    page.wait_for("#done", "^Stopped precious")
    assert page.text("#notice") == ""


# What the list says


def test_the_list_gives_the_latest_state_after_a_broken_relaunch(page, aws):
    for name in ("ended", "mended"):
        aws.launch(name)
    for name in ("ended", "mended"):
        page.wait_for(f"[data-name={name}]", "Serving")
        aws.launch(name, taskdef="broken", branch="bad")
    for name in ("ended", "mended"):
        page.wait_for(f"[data-name={name}]", "Serving main web:1 .*Failed bad broken:1 .*CannotPullContainerError")
    page.click("[data-name=ended] .run:last-child .view")
    page.wait_for("#viewer-text", "Reason: CannotPullContainerError.* task created")
    page.find("#viewer button").click()
    for width in (1280, 1030, 740, 360):
        page.resize(width)
        clipped = "return [...document.querySelectorAll('#list li')].filter(n => n.scrollWidth > n.clientWidth).length"
        assert page.run(clipped) == 0
        assert page.run("return document.documentElement.scrollWidth") <= width

    page.click("[data-name=ended] .stop")
    page.answer(yes=True)
    aws.launch("mended", taskdef="next")
    page.wait_for("[data-name=ended] .state", "^Stopped$")
    page.wait_for("[data-name=mended] .state", "^Serving$")
    assert re.search("Stopped main web:1 .*Serving main next:1", page.text("[data-name=ended], [data-name=mended]"))
    assert "CannotPull" not in page.text("[data-name=ended], [data-name=mended]")


def test_the_focus_stays_when_a_preview_changes(page, aws):
    aws.behave("held", held=True)
    aws.launch("focus", taskdef="held")
    page.wait_for("[data-name=focus]", "Pulling")
    page.run("document.querySelector('[data-name=focus] .relaunch').focus()")
    aws.behave("held")
    page.wait_for("[data-name=focus]", "Serving")
    assert page.driver.switch_to.active_element.accessible_name == "Relaunch focus"
    page.press(Keys.ENTER)
    page.wait_for("#relauncher", "Task definitions")
    assert all(field.accessible_name for field in page.driver.find_elements("css selector", "dialog .field input"))


def test_the_lines_of_an_open_log_stay_through_an_error_and_a_stop(page, aws):
    aws.launch("logged")
    page.wait_for("[data-name=logged]", "Serving")
    page.click("[data-name=logged] .actions .view")
    page.wait_for("#viewer-text", "listening on port")
    aws.ask("fail", calls="logs:", fault="AccessDenied")
    page.wait_for("#viewer-note", "^Newer lines may be missing. logs:GetLogEvents failed")
    assert "listening on port" in page.text("#viewer-text")

    aws.ask("heal")
    assert aws.api("terminate", {"subdomain": "logged"})[0] == 200
    page.wait_for("#viewer-note", "^These tasks have stopped")
    assert "listening on port" in page.text("#viewer-text")


def test_a_list_that_hangs_or_fails_is_marked_as_old(page, aws):
    aws.launch("stale")
    page.wait_for("[data-name=stale]", "Serving")
    mark = "return getComputedStyle(document.querySelector('[data-name=stale] .state'), '::after').content"
    aws.ask("fail", calls="ecs:ListTasks", fault="Hang")
    page.wait_for("#stale[role=alert]", r"^This list is from \d.* may be out of date. The server is slow to answer")
    assert "last known" in page.run(mark)

    aws.ask("fail", calls="ecs:ListTasks", fault="AccessDenied")
    page.wait_for("#stale", "may be out of date. ecs:ListTasks failed")
    # Nobody can tell what a launch would replace.
    page.launch("stale")
    page.wait_for("#launcher [role=alert]", "^The launch failed. ecs:ListTasks failed")
    assert len(aws.launches("stale")) == 1

    aws.ask("heal")
    page.wait_for("#stale", "^$")
    assert page.run(mark) == "none"


def test_a_list_is_given_up_after_30_s_and_a_launch_after_90_s(page, aws):
    # Each deadline is noted, and comes a hundred times as soon.
    page.run("""
        const timeout = AbortSignal.timeout;
        window.deadlines = new Set();
        AbortSignal.timeout = (delay) => (window.deadlines.add(delay), timeout(delay / 100));
    """)
    aws.ask("fail", calls="ecs:ListTasks", fault="Hang")
    page.wait_for("#stale[role=alert]", "may be out of date. The server does not answer")
    assert page.run("return [...window.deadlines]") == [30_000]
    page.launch("unanswered")
    page.wait_for("#launcher [role=alert]", "^The server does not answer. It may have been done all the same")
    assert page.run("return [...window.deadlines]") == [30_000, 90_000]

    aws.ask("heal")
    page.wait_for("#stale", "^$")


# The waiting page


def test_the_waiting_page_opens_the_app_at_an_address_with_a_fragment(tab, aws):
    aws.behave("held", held=True)
    aws.launch("early", taskdef="held")
    aws.behave("asleep", held=True)
    for name, family in [("early", "held"), ("asleep", "asleep")]:
        tab.driver.get(url := aws.url(name, "/x?a=1#part"))
        assert tab.driver.title == "Starting"
        aws.behave(family)
        tab.wait_for("body", f"of {family}:1.* GET /x")
        assert tab.driver.current_url == url


def test_the_waiting_page_says_that_a_launch_failed_but_not_why(tab, aws):
    aws.behave("held", held=True)
    aws.launch("doomed", taskdef="held")
    tab.driver.get(aws.url("doomed", "/x#part"))
    assert tab.driver.title == "Starting"
    aws.behave("held", fails_with=NO_IMAGE)
    tab.wait_for("main", "^Failed to start The launch of this preview failed")
    assert tab.count("progress") == 0 and not AWS_WORDS.search(tab.driver.page_source)

    aws.launch("doomed")
    tab.wait_for("body", "SUBDOMAIN=doomed", meanwhile=tab.driver.refresh)


def test_the_waiting_page_says_that_a_wake_was_denied_and_opens_once_it_is_allowed(tab, aws):
    aws.ask("fail", calls="ecs:UpdateService", fault="AccessDenied")
    tab.driver.get(aws.url("denied", "/x#part"))
    tab.wait_for("main", "^Failed to start This site is asleep, and the attempt to wake it failed")
    assert "minute or two" not in tab.text("main") and not AWS_WORDS.search(tab.driver.page_source)
    aws.ask("heal")
    tab.wait_for("body", "of denied:1")


def test_the_waiting_page_says_that_a_woken_task_stopped_or_is_overdue(tab, aws):
    def pull_and_fail():
        for behaviour, seconds in [({"held": True}, 1), ({"fails_with": NO_IMAGE}, 0.1)]:
            aws.behave("crashing", **behaviour)
            time.sleep(seconds)

    aws.behave("crashing", held=True)
    tab.driver.get(aws.url("crashing"))
    assert tab.driver.title == "Starting"
    tab.wait_for("main", "^Failed to start This site stopped before it was ready", meanwhile=pull_and_fail)
    aws.behave("crashing", held=True)
    assert not AWS_WORDS.search(tab.driver.page_source)

    aws.behave("slow", held=True)
    tab.driver.get(aws.url("slow"))
    tab.wait_for("main", "^Not started yet This site should have started by now")
