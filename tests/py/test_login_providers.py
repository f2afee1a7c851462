"""What providers really send, where the standards say less or something else."""

import base64
import json
import time

import pytest
from login_provider import ANN, CLIENT, Provider, b64, key, unb64
from login_rig import ACCESS_TOKEN, APP, DATA, IDENTITY, PAGE, Rig, send
from servers import Echo
from test_limits_rig import problems

BOM = b"\xef\xbb\xbf"


@pytest.fixture
def rig(start, tmp_path):
    with Provider() as provider, Echo() as backend:
        yield Rig(start, True, tmp_path, provider, backend)


def logged_in(rig, gate, **login) -> dict | None:
    """The claims that the backend gets after a login."""
    browser = rig.browser(gate)
    browser.get(browser.begin(**login), PAGE)
    reply = browser.get()
    return json.loads(unb64(reply.seen[DATA].split(".")[1])) if reply.status == 200 else None


def test_no_optional_field_of_the_token_answer_spoils_a_login(rig):
    gate = rig.staff()
    changes = [
        {"expires_in": "3599", "ext_expires_in": "3599", "expires_on": "1700000000", "resource": "api"},
        {"refresh_expires_in": 0, "not-before-policy": 0, "session_state": None},
        *({"expires_in": it} for it in (3599.5, " 3599 ", None, "", "soon", -1, 0, 10**30, [])),
        *({"token_type": it} for it in ("BEARER", "N_A", "", None, 1)),
        *({"scope": it} for it in (["openid", "email"], None, "", {})),
        *({"refresh_token": it} for it in (None, "", False)),
        {"error": None},
    ]
    rewrites = {str(change): lambda tokens, change=change: tokens | change for change in changes}
    rewrites["bare"] = lambda tokens: {name: tokens[name] for name in ("access_token", "id_token")}
    rewrites["text/plain with a BOM"] = lambda tokens: BOM + json.dumps(tokens).encode()
    for name, rewrite in rewrites.items():
        rig.provider.rewrite["/token"] = rewrite
        assert logged_in(rig, gate), name
    assert (rig.provider.calls["refresh_token"], problems(gate)) == (0, "")


def test_a_lifetime_in_quotes_counts_and_empty_tokens_replace_nothing(rig, clock):
    rig.provider.lifetime = "600"
    browser = rig.browser(rig.run({"staff": rig.oidc()}, env=clock.env)).log_in()
    kept = dict(rig.provider.refresh_tokens)
    rig.provider.rewrite["/token"] = lambda tokens: tokens | {"refresh_token": "", "id_token": ""}
    for seconds, refreshes in [(500, 0), (101, 1), (601, 2)]:
        rig.provider.refresh_tokens = dict(kept)
        clock.skip(seconds)
        assert browser.get().seen[ACCESS_TOKEN] == list(rig.provider.access_tokens)[refreshes]


def test_an_id_token_alone_is_a_login(rig):
    rig.provider.rewrite["/token"] = lambda tokens: {"id_token": tokens["id_token"], "id_token_expires_in": 3600}
    seen = rig.browser(rig.staff()).log_in().get().seen
    assert (seen[IDENTITY], ACCESS_TOKEN in seen, rig.provider.calls["/userinfo"]) == ("ann", False, 0)


@pytest.mark.parametrize("nothing", [None, "", [], False])
def test_an_optional_field_of_the_discovery_document_may_be_empty(rig, nothing):
    optional = ["userinfo_endpoint", "end_session_endpoint", "token_endpoint_auth_methods_supported"]
    empty = dict.fromkeys([*optional, "authorization_response_iss_parameter_supported"], nothing)
    rig.provider.rewrite["/.well-known/openid-configuration"] = lambda it: BOM + json.dumps(it | empty).encode()
    assert logged_in(rig, rig.staff())


def test_the_discovery_document_may_have_text_for_a_list_or_a_flag(rig):
    rig.provider.method = "client_secret_post"
    rig.provider.metadata = {
        "token_endpoint_auth_methods_supported": "client_secret_post",
        "authorization_response_iss_parameter_supported": "true",
    }
    browser = rig.browser(rig.staff())
    assert [browser.get(browser.begin() + it, PAGE).status for it in ("", f"&iss={rig.provider.url}")] == [401, 302]


def test_odd_keys_are_used_and_unusable_ones_cost_nothing(rig):
    def padded(text):
        return base64.b64encode(b"\0" + unb64(text)).decode()

    rsa, curve = key("first"), key("curve", "ES256")
    odd = {
        "padded": (rsa, {"n": padded(rsa.jwk["n"]), "e": padded(rsa.jwk["e"])}),
        "signed": (curve, {"x": padded(curve.jwk["x"]), "y": padded(curve.jwk["y"])}),
        "extras": (rsa, {"x5c": "text", "key_ops": "verify", "x5t": 1, "alg": None, "use": None}),
        "7": (rsa, {"kid": 7}),
    }
    unusable = [
        None,
        "text",
        {},
        {"kty": "RSA", "n": None},
        {"kty": "AKP", "alg": "ML-DSA-44", "pub": "AA"},
        {"kty": "oct", "kid": "padded", "k": "AA"},
        rsa.jwk | {"kid": "for encryption", "use": "enc", "alg": "RSA-OAEP"},
        *[{"kty": "EC", "crv": "P-521", "x": b64(b"\1" * 66), "y": b64(b"\1" * 66)}] * 100,
    ]
    published = [signer.jwk | {"kid": kid} | change for kid, (signer, change) in odd.items()]
    rig.provider.rewrite["/jwks"] = lambda _: {"keys": unusable + published}
    gate = rig.staff()
    for kid, (signer, _) in (odd | {"for encryption": (rsa, {})}).items():
        rig.provider.sign = lambda claims, signer=signer, kid=kid: signer.sign(claims, kid=kid)
        assert bool(logged_in(rig, gate)) == (kid in odd), kid


def test_a_key_without_an_id_verifies_a_token_with_one(rig):
    rig.provider.rewrite["/jwks"] = lambda it: {"keys": [it["keys"][0] | {"kid": None}]}
    assert logged_in(rig, rig.staff())


def test_claims_may_be_null_or_of_the_neighbouring_type_and_still_bind(rig):
    gate, signer, now = rig.staff(), rig.provider.keys[0], int(time.time())
    for changes, nulls, subject in [
        ({"exp": str(now + 600), "nbf": str(now), "iat": str(now)}, (), "ann"),
        ({"exp": now + 600.5}, ("nbf", "azp", "groups"), "ann"),
        ({"sub": 42}, (), "42"),
        ({"exp": str(now - 120)}, (), None),
        ({"nbf": str(now + 120)}, (), None),
        *(({claim: odd}, (), None) for claim in ("exp", "nbf") for odd in ("inf", "NaN", "soon", True)),
        *(({}, (claim,), None) for claim in ("exp", "sub", "iss", "aud", "nonce")),
    ]:
        rig.provider.sign = lambda claims, changes=changes, nulls=nulls: signer.sign(claims | changes, nulls=nulls)
        assert (logged_in(rig, gate) or {}).get("sub") == subject, (changes, nulls)


def test_userinfo_fills_in_what_the_id_token_lacks(rig):
    gate, signer = rig.run({"staff": {**rig.oidc(), "allow": {"emails": [ANN["email"]]}}}), rig.provider.keys[0]
    rig.provider.sign = lambda claims: signer.sign(claims, nulls=("email", "email_verified"))
    for name, rewrite in {
        "plain": lambda it: it,
        "a number for sub": lambda it: it | {"sub": 42},
        "True": lambda it: it | {"email_verified": "True"},
        "BOM": lambda it: BOM + json.dumps(it).encode(),
        "signed": lambda it: signer.sign(it | {"iss": rig.provider.url, "aud": CLIENT}).encode(),
    }.items():
        rig.provider.rewrite["/userinfo"] = rewrite
        assert logged_in(rig, gate, user=ANN | {"sub": "42"}), name


def test_adfs_has_another_issuer_for_access_tokens_only(rig):
    trust = "http://adfs.corp.test/adfs/services/trust"
    rig.provider.metadata = {"access_token_issuer": trust}
    auth = {"staff": rig.oidc(), "api": {"jwt": {"issuer": rig.provider.url, "audience": [CLIENT]}}}
    gate, signer = rig.run(auth, [{"auth": "staff"}, {"path": "/api", "auth": "api"}]), rig.provider.keys[0]
    for issuer, status in [(trust, 200), (f"{trust}/other", 401)]:
        token = signer.sign(rig.provider.claims(sub="ann", iss=issuer), kid=None, x5t="thumbprint")
        assert send(gate.address, f"{APP}/api", {"Authorization": f"Bearer {token}"}).status == status
    rig.provider.sign = lambda claims: signer.sign(claims | {"iss": trust})
    assert not logged_in(rig, gate)


@pytest.mark.parametrize(
    ("path", "change", "cause"),
    [
        ("/.well-known/openid-configuration", {"jwks_uri": None}, "has no `jwks_uri`"),
        ("/.well-known/openid-configuration", {"token_endpoint": ""}, "no usable `authorization_endpoint`"),
        ("/.well-known/openid-configuration", {"userinfo_endpoint": "nowhere"}, "userinfo cannot be reached"),
        ("/jwks", {"keys": [{"kty": "AKP"}]}, "no signing key"),
        ("/token", {"id_token": None}, "the scope `openid`"),
        ("/token", {"id_token": "opaque"}, "no JWT"),
        ("/token", {"id_token": None, "access_token": None}, "no token and no error"),
        ("/token", {"id_token": None, "access_token": None, "errorCode": "invalid_client"}, "says invalid_client"),
    ],
)
def test_what_cannot_be_used_is_a_problem_that_names_the_cause(rig, path, change, cause):
    rig.provider.rewrite[path] = lambda body: body | change
    gate = rig.staff()
    browser = rig.browser(gate)
    reply = browser.get(APP, PAGE)
    if reply.status == 302:
        reply = browser.get(rig.provider.authorize(reply.location), PAGE)
    assert reply.status in (401, 503)
    assert cause in problems(gate)
    assert [secret for secret in rig.provider.secrets if secret in gate.stderr.read_text()] == []
