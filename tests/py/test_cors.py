"""What a script in Chromium can read across origins."""

import json

from browser import chromium
from servers import Echo

FETCH = """
const [url, options, done] = arguments;
fetch(url, options).then(async (reply) => done([reply.status, await reply.text()]), () => done("blocked"));
"""


def test_a_credentialed_call_passes_a_login_from_an_allowed_origin_only(start, clean_env, tmp_path):
    with Echo() as pages, Echo() as backend:
        page_port = pages.server_port
        settings = {
            "listeners": [{"address": "127.0.0.1:0"}],
            "admin": {"address": "127.0.0.1:0"},
            "auth": {"staff": {"token": {"header": "X-Key", "value": "open-sesame"}}},
            "upstreams": {"api": {"servers": [backend.address]}},
            "routes": [
                {
                    "upstream": "api",
                    "auth": "staff",
                    "cors": {"origins": [f"http://app.shop.test:{page_port}"], "credentials": True},
                }
            ],
        }
        (tmp_path / "berthgate.yaml").write_text(json.dumps(settings))
        gate = start("run", "-c", tmp_path / "berthgate.yaml")
        url = f"http://api.shop.test:{gate.address.rpartition(':')[2]}/orders"

        with chromium(clean_env, "shop.test") as driver:

            def call(key):
                options = {"method": "PATCH", "credentials": "include", "headers": {"X-Key": key}, "body": "order"}
                return driver.execute_async_script(FETCH, url, options)

            driver.get(f"http://app.shop.test:{page_port}/")
            driver.execute_script("document.cookie = 'cart=7; domain=shop.test'")
            status, text = call("open-sesame")
            assert (status, json.loads(text)["cookie"], json.loads(text)[":body"]) == (200, "cart=7", "order")
            assert call("wrong")[0] == 401

            driver.get(f"http://other.shop.test:{page_port}/")
            assert call("open-sesame") == "blocked"
        assert backend.targets == ["/orders"]
