"""The limits on logins."""

import itertools
import json
import os
import time

import pytest
from login_provider import CLIENT, Key, Provider, b64, key
from login_rig import APP, PAGE, SIGNER, Rig, send
from servers import Echo
from test_limits_rig import (
    MIB,
    OPENING,
    RESET,
    Streams,
    address_of,
    closed_after_the_test,  # noqa: F401
    connect,
    frame,
    head_block,
    head_frames,
    one_is_refused_and_the_rest_wait,
    port,
    problems,
    read_until,
)

DOWN = b"the login provider cannot be reached"


@pytest.fixture
def rig(start, tmp_path):
    with Provider() as provider, Echo() as backend:
        yield Rig(start, True, tmp_path, provider, backend)


def jwt(issuer: str) -> dict:
    return {"staff": {"jwt": {"issuer": issuer, "audience": [CLIENT]}}}


def bearer(rig, signer: Key | None = None, **claims) -> dict:
    token = (signer or rig.provider.keys[0]).sign(rig.provider.claims(sub="ann", **claims))
    return {"authorization": f"Bearer {token}"}


def basic(login: str) -> dict:
    return {"authorization": "Basic " + b64(login.encode(), padded=True).replace("-", "+").replace("_", "/")}


@pytest.mark.parametrize(("size", "status"), [(512, 200), (513, 401)])
def test_a_user_and_a_password_may_have_512_bytes(rig, size, status):
    password = "p" * (size - len("ann:"))
    gate = rig.run({"staff": {"basic": {"user": "ann", "password": password}}})
    assert send(gate.address, APP, basic(f"ann:{password}")).status == status


def test_a_password_waits_5_seconds_for_its_turn(rig):
    (users := rig.directory / "users").write_text("ann:{SHA}x\n")
    gate = rig.run({"staff": {"basic": {"users_file": str(users)}}})
    # Reading a pipe holds the first check up, as a slow hash would, without the CPU.
    users.unlink()
    os.mkfifo(users)
    with Streams(gate.address, 2, headers=basic("ann:guess")) as streams:
        assert streams.within(4.9) == []
        assert [b"too many passwords" in stream.body for stream in streams.within(7)] == [True]


def test_1000_requests_wait_for_a_provider_that_has_5_seconds(rig, held):
    gate = rig.run(jwt(f"http://{address_of(held(port(8)))}"))
    one_is_refused_and_the_rest_wait(Streams(gate.address, 1001, headers=bearer(rig)), 5, b"too many logins", DOWN)


def test_an_http2_connection_has_512_requests_under_way_with_those_that_it_has_reset(rig, held):
    routes = [{"auth": "staff"}, {"path": "/open"}]
    client = held(connect(rig.run(jwt(f"http://{address_of(held(port(8)))}"), routes).address, OPENING))
    numbers, guarded, cancel = itertools.count(1, 2), head_block(bearer(rig)), (8).to_bytes(4)
    for count, answer in [(250, b"/open"), (250, b"/open"), (11, b"/open"), (1, b"no room")]:
        waiting = [next(numbers) for _ in range(count)]
        # The answer to the last request shows that the others are under way.
        heads = [head_frames(number, guarded) for number in waiting]
        client.sendall(b"".join(heads) + head_frames(next(numbers), head_block({":path": "/open"})))
        assert answer in read_until(client, answer)
        client.sendall(b"".join(frame(RESET, 0, number, cancel) for number in waiting))


def test_200_tokens_wait_for_an_unknown_key(rig, held):
    gate = rig.run(jwt(rig.provider.url))
    assert send(gate.address, APP, bearer(rig)).status == 200
    rig.provider.metadata["jwks_uri"] = f"http://{address_of(held(port(8)))}/"
    streams = Streams(gate.address, 201, headers=bearer(rig, key("unknown", "ES256")))
    one_is_refused_and_the_rest_wait(streams, 5, DOWN, b"the token is not valid")


def test_the_first_100_keys_of_a_provider_count(rig):
    rig.provider.keys = [key(f"key-{at}", "ES256") for at in range(101)]
    gate = rig.run(jwt(rig.provider.url))
    assert [send(gate.address, APP, bearer(rig, it)).status for it in rig.provider.keys[99:]] == [200, 401]


@pytest.mark.parametrize(("size", "status"), [(MIB, 200), (MIB + 1, 503)])
def test_a_providers_answer_may_have_1_mib(rig, size, status):
    rig.provider.files["/large"] = json.dumps({"keys": [rig.provider.keys[0].jwk]}).encode().ljust(size)
    rig.provider.metadata["jwks_uri"] = f"{rig.provider.url}/large"
    assert send(rig.run(jwt(rig.provider.url)).address, APP, bearer(rig)).status == status


def test_a_providers_clock_may_be_30_seconds_off(rig):
    gate = rig.run(jwt(rig.provider.url))
    for claim, offset, status in [("exp", -25, 200), ("exp", -31, 401), ("nbf", 30, 200), ("nbf", 35, 401)]:
        assert send(gate.address, APP, bearer(rig, **{claim: int(time.time()) + offset})).status == status


@pytest.mark.parametrize(("size", "status", "cookies"), [(23_000, 302, 8), (23_400, 503, 0)])
def test_a_session_may_fill_8_cookies(rig, size, status, cookies):
    rig.provider.token_size = size
    browser = rig.browser(rig.staff())
    assert (browser.get(browser.begin(), PAGE).status, len(browser.cookies())) == (status, cookies)


@pytest.mark.parametrize(("seconds", "status"), [(15 * 60 - 5, 302), (15 * 60 + 1, 401)])
def test_a_login_at_the_provider_has_15_minutes(rig, clock, seconds, status):
    browser = rig.browser(rig.run({"staff": rig.oidc()}, env=clock.env))
    callback = browser.begin()
    clock.skip(seconds)
    assert browser.get(callback, PAGE).status == status


@pytest.mark.parametrize(("later", "status"), [(3, 302), (4, 401)])
def test_a_browsers_unfinished_logins_may_fill_12_kib(rig, later, status):
    browser = rig.browser(rig.staff())
    # Each takes just under 3 KiB.
    first, *_ = [browser.begin(f"{APP}/?{'x' * 1980}") for _ in range(1 + later)]
    assert browser.get(first, PAGE).status == status


def test_a_session_has_7_days(rig, clock):
    rig.provider.lifetime = 8 * 86_400
    browser = rig.browser(rig.run({"staff": rig.oidc()}, env=clock.env)).log_in()
    clock.skip(7 * 86_400 - 5)
    assert browser.get().status == 200
    clock.skip(6)
    assert browser.get().status == 401


def test_an_albs_key_id_may_have_64_characters(rig):
    gate = rig.run({"staff": {"alb": {"signer": SIGNER, "keys_url": rig.provider.url}}})
    for length, status in [(64, 200), (65, 401)]:
        signer = key("k" * length, "ES256")
        rig.provider.files[f"/{signer.kid}"] = signer.pem
        data = signer.sign({"sub": "ann"}, padded=True, signer=SIGNER, exp=int(time.time()) + 60)
        assert send(gate.address, APP, {"x-amzn-oidc-data": data}).status == status


def test_an_object_of_refreshes_that_is_over_16_mib_counts_as_damaged(rig):
    (objects := rig.directory / "auth").mkdir()
    (large := rig.directory / "large").write_text('{"version": 1, "claims": {}}'.rjust(16 * MIB + 1))
    for at in range(256):
        os.link(large, objects / f"refresh-{at:02x}.json")
    rig.provider.lifetime = 1
    gate = rig.run({"staff": rig.oidc()}, state=str(rig.directory))
    browser = rig.browser(gate).log_in()
    time.sleep(1)
    assert browser.get().status == 200
    assert "is damaged" in problems(gate)
