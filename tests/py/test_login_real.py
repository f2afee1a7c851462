"""Logins in Chromium at oidc-provider and at ministack's Cognito, and their tokens before aws-jwt-verify."""

import base64
import http.client
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import boto3
import login_real_rig as rig
import pytest
from botocore.config import Config
from servers import Echo

CLIENT_ID = "gate"
# Basic authentication at the token endpoint has to form-encode these characters.
CLIENT_SECRET = "a secret: 100%+/="
PASSWORD = "Correct-horse-9"
SIGNER = "arn:aws:elasticloadbalancing:us-east-1:123456789012:loadbalancer/app/gate/0123456789abcdef"
DEEP_LINK = "/reports/a%2Fb/caf%C3%A9?from=2024-01-01&q=x%26y+z&empty="
SHORT_SECONDS = 4


class Site:
    """Two replicas. The browser meets one only as `app`, and the other as `wiki` and for the callback."""

    def __init__(self, start, directory, backend):
        self.start, self.directory, self.backend = start, directory, backend
        self.callback_port = rig.free_port()
        self.callback_host = f"login.{rig.DOMAIN}:{self.callback_port}"
        self.callback = f"http://{self.callback_host}/oauth2/idpresponse"
        self.logged_out = f"http://{self.callback_host}/.well-known/berthgate/logged-out"
        self.wiki = f"http://wiki.{rig.DOMAIN}:{self.callback_port}"

    def serve(self, allow, **oidc):
        oidc |= {
            "session_secret": ["0123456789abcdef" * 2],
            "callback_host": self.callback_host,
            "cookie_domain": rig.DOMAIN,
            "signer": SIGNER,
        }
        config = {
            "state": str(self.directory / "state"),
            "auth": {"staff": {"oidc": oidc, "allow": allow}},
            "upstreams": {"echo": {"servers": [self.backend]}},
            "routes": [
                {"host": f"{name}.{rig.DOMAIN}", "upstream": "echo", "auth": "staff"} for name in ("app", "wiki")
            ],
        }
        path = self.directory / "berthgate.yaml"
        path.write_text(json.dumps(config))
        self.replicas = [
            self.start("run", "-c", path, "--listen", f"127.0.0.1:{port}", "--admin", "127.0.0.1:0")
            for port in (self.callback_port, 0)
        ]
        for replica in self.replicas:
            rig.wait_until(lambda at=replica.admin: get(at, "/readyz")[0] == 200, replica.stderr.read_text)
        self.app = f"http://app.{rig.DOMAIN}:{self.replicas[1].address.rpartition(':')[2]}"


def get(address, path, **headers):
    with closing(http.client.HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def claims(token):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))


@pytest.fixture(scope="module")
def chromium(clean_env):
    with rig.chromium(clean_env) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    chromium.forget()
    return chromium


@pytest.fixture
def site(start, tmp_path):
    with Echo() as backend:
        yield Site(start, tmp_path, backend.address)


@pytest.fixture
def behind_oidc_provider(site, tmp_path, clean_env):
    """Starts the provider and the site. Fails any test in which the provider refuses a request."""
    client = {
        "client_id": CLIENT_ID,
        "client_secret": CLIENT_SECRET,
        "grant_types": ["authorization_code", "refresh_token"],
        "redirect_uris": [site.callback],
        "post_logout_redirect_uris": [site.logged_out],
    }
    with ExitStack() as stack:

        def launch(token_seconds):
            provider = stack.enter_context(rig.oidc_provider(tmp_path, clean_env, client, token_seconds))
            stack.callback(refused_nothing, provider)
            # This provider gives the address only at its userinfo endpoint.
            allow = {"email_domains": ["example.com"]}
            site.serve(allow, issuer=provider.issuer, client_id=CLIENT_ID, client_secret=CLIENT_SECRET)
            return provider

        yield launch


def refused_nothing(provider):
    assert provider.errors() == []


def test_login_deep_link_refresh_and_logout_across_replicas(behind_oidc_provider, site, browser):
    provider = behind_oidc_provider(SHORT_SECONDS)
    browser.open(site.app + DEEP_LINK)
    browser.submit(username="ada")
    seen = browser.echo()
    assert browser.url == site.app + DEEP_LINK
    assert seen[":target"] == DEEP_LINK
    assert seen["x-amzn-oidc-identity"] == "ada"
    assert claims(seen["x-amzn-oidc-data"])["email"] == "ada@example.com"
    assert "berthgate-auth" not in seen.get("cookie", "")
    assert {(cookie["domain"], cookie["httpOnly"]) for cookie in browser.cookies()} == {(f".{rig.DOMAIN}", True)}

    # Each replica refreshes in turn, so the second needs the refresh token that the first was given.
    tokens = [seen["x-amzn-oidc-accesstoken"]]
    for origin in (site.app, site.wiki):
        time.sleep(SHORT_SECONDS + 1)
        browser.open(origin)
        token = browser.echo()["x-amzn-oidc-accesstoken"]
        assert token not in tokens
        tokens.append(token)
        status, body = get(provider.issuer.removeprefix("http://"), "/me", Authorization=f"Bearer {token}")
        assert (status, json.loads(body).get("sub")) == (200, "ada")
    assert provider.count("refresh_token") >= 2
    assert provider.count("authorization_code") == 1

    browser.open(f"{site.app}/oauth2/logout")
    browser.submit()
    assert (browser.url, browser.status) == (site.logged_out, 200)
    assert browser.cookies() == []
    assert provider.count("logout") == 1
    for origin in (site.app, site.wiki):
        browser.open(origin)
        assert browser.driver.title == "Sign in"


def test_racing_replicas_use_a_rotating_refresh_token_once(behind_oidc_provider, site, browser):
    provider = behind_oidc_provider(SHORT_SECONDS)
    browser.open(site.app)
    browser.submit(username="ada")
    old = browser.echo()["x-amzn-oidc-accesstoken"]
    browser.open("about:blank")
    time.sleep(SHORT_SECONDS + 1)
    cookie = "; ".join(f"{cookie['name']}={cookie['value']}" for cookie in browser.cookies())
    before = provider.count("refresh_token")

    def load(replica):
        return get(replica.address, "/", Host=f"app.{rig.DOMAIN}", Cookie=cookie)

    with ThreadPoolExecutor(8) as pool:
        responses = list(pool.map(load, site.replicas * 4))
    assert [status for status, _ in responses] == [200] * 8
    (new,) = {json.loads(body)["x-amzn-oidc-accesstoken"] for _, body in responses}
    assert new != old
    assert provider.count("refresh_token") == before + 1


def test_aws_jwt_verify_takes_the_token_for_an_albs(behind_oidc_provider, site, browser, clean_env):
    provider = behind_oidc_provider(3600)
    browser.open(site.app)
    browser.submit(username="ada")
    token = browser.echo()["x-amzn-oidc-data"]

    def verify(token, **changes):
        # The key comes from the replica that did not pass the request on.
        keys = f"http://{site.replicas[0].address}/.well-known/berthgate/keys"
        properties = {"albArn": SIGNER, "issuer": provider.issuer, "clientId": CLIENT_ID, "jwksUri": keys, **changes}
        command = rig.node("verify.cjs", json.dumps(properties), token)
        result = subprocess.run(command, env=rig.node_env(clean_env), capture_output=True, text=True, timeout=60)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    assert verify(token) == {"claims": {**claims(token), "sub": "ada", "email": "ada@example.com"}}
    assert verify(token, albArn=SIGNER.replace("/gate/", "/other/"))["error"] == "AlbJwtInvalidSignerError"
    head, _, signature = token.split(".")
    changed = base64.urlsafe_b64encode(json.dumps({**claims(token), "sub": "eve"}).encode()).decode()
    assert verify(f"{head}.{changed}.{signature}")["error"] == "JwtInvalidSignatureError"


@pytest.fixture
def behind_cognito(site, tmp_path, clean_env):
    """Starts a pool in which only ada is staff, and the site. Yields the `sub` of each user."""
    with rig.ministack(tmp_path, clean_env) as url:
        session = boto3.Session("testing", "testing", region_name="us-east-1")
        cognito = session.client("cognito-idp", endpoint_url=url, config=Config(proxies={}))
        pool = {"UserPoolId": cognito.create_user_pool(PoolName="people")["UserPool"]["Id"]}
        client = cognito.create_user_pool_client(
            **pool,
            ClientName="gate",
            GenerateSecret=True,
            AllowedOAuthFlowsUserPoolClient=True,
            AllowedOAuthFlows=["code"],
            AllowedOAuthScopes=["openid", "email"],
            SupportedIdentityProviders=["COGNITO"],
            CallbackURLs=[site.callback],
            LogoutURLs=[site.logged_out],
        )["UserPoolClient"]
        subjects = {}
        for name in ("ada", "bob"):
            email = [{"Name": "email", "Value": f"{name}@example.com"}, {"Name": "email_verified", "Value": "true"}]
            user = cognito.admin_create_user(**pool, Username=name, UserAttributes=email, MessageAction="SUPPRESS")
            (subjects[name],) = (it["Value"] for it in user["User"]["Attributes"] if it["Name"] == "sub")
            cognito.admin_set_user_password(**pool, Username=name, Password=PASSWORD, Permanent=True)
        cognito.create_group(**pool, GroupName="staff")
        cognito.admin_add_user_to_group(**pool, Username="ada", GroupName="staff")
        site.serve(
            {"groups": ["staff"]},
            issuer=f"{url}/{pool['UserPoolId']}",
            client_id=client["ClientId"],
            client_secret=client["ClientSecret"],
            cognito_logout=True,
        )
        yield subjects


def test_cognito_code_flow_groups_and_logout(behind_cognito, site, browser):
    browser.open(site.app + DEEP_LINK)
    browser.submit(username="ada", password=PASSWORD)
    seen = browser.echo()
    assert seen[":target"] == DEEP_LINK
    assert seen["x-amzn-oidc-identity"] == behind_cognito["ada"]
    assert claims(seen["x-amzn-oidc-accesstoken"])["token_use"] == "access"
    assert claims(seen["x-amzn-oidc-data"])["email"] == "ada@example.com"

    browser.open(f"{site.app}/oauth2/logout")
    assert (browser.url, browser.status) == (site.logged_out, 200)
    assert browser.cookies() == []

    browser.open(site.app)
    browser.submit(username="bob", password=PASSWORD)
    assert browser.status == 403
