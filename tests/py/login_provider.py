"""A small, strict OpenID provider on loopback, which a test can make lie, stall or go down."""

import base64
import hashlib
import hmac
import json
import secrets
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from servers import Handler, Server

CLIENT = "gate"
# HTTP Basic carries it form-encoded, which changes the last characters.
CLIENT_SECRET = "client-secret-of-the-gate+/:%"
ANN = {"sub": "ann", "email": "ann@corp.test", "email_verified": True}


def b64(data: bytes, padded: bool = False) -> str:
    text = base64.urlsafe_b64encode(data).decode()
    return text if padded else text.rstrip("=")


def unb64(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def query(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query))


def present(values: dict) -> dict:
    return {key: value for key, value in values.items() if value is not None}


@dataclass(frozen=True)
class Key:
    kid: str
    private: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

    @property
    def alg(self) -> str:
        return "RS256" if isinstance(self.private, rsa.RSAPrivateKey) else "ES256"

    @property
    def pem(self) -> bytes:
        return self.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)

    @property
    def jwk(self) -> dict:
        point = self.private.public_key().public_numbers()
        if self.alg == "RS256":
            numbers = {"kty": "RSA", "n": b64(point.n.to_bytes(256)), "e": b64(point.e.to_bytes(3))}
        else:
            numbers = {"kty": "EC", "crv": "P-256", "x": b64(point.x.to_bytes(32)), "y": b64(point.y.to_bytes(32))}
        return {"kid": self.kid, "alg": self.alg, "use": "sig", **numbers}

    def sign(self, claims: dict, padded: bool = False, nulls: tuple[str, ...] = (), **header) -> str:
        """A JWT. With `alg="HS256"`, the public key's text is the shared secret."""
        header = present({"typ": "JWT", "alg": self.alg, "kid": self.kid, **header})
        claims = present(claims) | dict.fromkeys(nulls)
        signed = ".".join(b64(json.dumps(part).encode(), padded) for part in (header, claims)).encode()
        if header["alg"].lower() == "none":
            signature = b""
        elif header["alg"] == "HS256":
            signature = hmac.digest(self.pem, signed, "sha256")
        elif self.alg == "RS256":
            signature = self.private.sign(signed, padding.PKCS1v15(), SHA256())
        else:
            signature = b"".join(n.to_bytes(32) for n in decode_dss_signature(self.private.sign(signed, ECDSA)))
        return f"{signed.decode()}.{b64(signature, padded)}"


ECDSA = ec.ECDSA(SHA256())


@cache
def key(kid: str, alg: str = "RS256") -> Key:
    is_rsa = alg == "RS256"
    return Key(kid, rsa.generate_private_key(65537, 2048) if is_rsa else ec.generate_private_key(ec.SECP256R1()))


def is_signed_by(token: str, public: ec.EllipticCurvePublicKey) -> bool:
    signed, _, signature = token.rpartition(".")
    raw = unb64(signature)
    try:
        public.verify(encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:])), signed.encode(), ECDSA)
    except InvalidSignature:
        return False
    return True


class Provider(Server):
    def __init__(self):
        super().__init__()
        self.keys = [key("first")]  # The first signs, and all are published.
        self.files: dict[str, bytes] = {}
        self.metadata: dict = {}  # Laid over the discovery document; None removes a field.
        self.method = "client_secret_basic"
        self.lifetime = 3600
        self.refresh_delay = 0.0
        self.refresh_gives_id_token = True
        self.token_size = 32
        self.is_down = False
        self.sign = lambda claims: self.keys[0].sign(claims)
        self.rewrite: dict[str, Callable] = {}  # By path: from the body of a 200 to the body that is sent.
        self.calls = Counter()  # By path, and by grant type.
        self.codes, self.access_tokens, self.refresh_tokens = {}, {}, {}
        self.secrets = [CLIENT_SECRET]  # All that must stay out of logs.

    def authorize(self, url: str, user: dict = ANN, userinfo: dict | None = None) -> str:
        """Plays the login page, and returns where it sends the browser."""
        asked = query(url)
        assert url.startswith(f"{self.url}/authorize?")
        assert (asked["response_type"], asked["client_id"], asked["code_challenge_method"]) == ("code", CLIENT, "S256")
        assert "openid" in asked["scope"].split()
        assert min(len(asked[name]) for name in ("state", "nonce", "code_challenge")) >= 16
        assert urlsplit(asked["redirect_uri"]).path == "/oauth2/idpresponse"
        code = self.secret()
        self.codes[code] = {**asked, "user": user, "userinfo": userinfo or {}}
        return f"{asked['redirect_uri']}?{urlencode({'code': code, 'state': asked['state']})}"

    def secret(self, size: int = 32) -> str:
        self.secrets.append(value := secrets.token_urlsafe(size)[:size])
        return value

    def claims(self, **changes) -> dict:
        now = int(time.time())
        return {"iss": self.url, "aud": CLIENT, "iat": now, "exp": now + 3600, **changes}

    def answer(self, request: Handler):
        answer = self.standard_answer(request)
        if answer and answer[0] == 200 and request.path in self.rewrite:
            return 200, self.rewrite[request.path](answer[1])
        return answer

    def standard_answer(self, request: Handler):
        self.calls[request.path] += 1
        if self.is_down:
            return None
        match request.command, request.path:
            case "GET", "/.well-known/openid-configuration":
                return 200, present(self.discovery() | self.metadata)
            case "GET", "/jwks":
                return 200, {"keys": [each.jwk for each in self.keys]}
            case "GET", "/userinfo":
                grant = self.access_tokens.get(request.headers.get("Authorization", "").removeprefix("Bearer "))
                if not grant:
                    return 401, {"error": "invalid_token"}
                # As at Cognito, groups are in the tokens only.
                attributes = {name: value for name, value in grant["user"].items() if "groups" not in name}
                return 200, present(attributes | grant["userinfo"])
            case "POST", "/token":
                return self.token(dict(parse_qsl(request.body.decode())), request.headers.get("Authorization"))
        return (200, self.files[request.path]) if request.path in self.files else (404, {})

    def discovery(self) -> dict:
        return {
            "issuer": self.url,
            "authorization_endpoint": f"{self.url}/authorize",
            "token_endpoint": f"{self.url}/token",
            "userinfo_endpoint": f"{self.url}/userinfo",
            "end_session_endpoint": f"{self.url}/end",
            "jwks_uri": f"{self.url}/jwks",
            "response_types_supported": ["code"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": ["RS256", "ES256"],
            "code_challenge_methods_supported": ["S256"],
            "token_endpoint_auth_methods_supported": [self.method],
        }

    def knows_client(self, form: dict, authorization: str | None) -> bool:
        if self.method == "client_secret_basic":
            pair = base64.b64decode((authorization or "").removeprefix("Basic ")).decode().split(":")
            return [*map(unquote_plus, pair)] == [CLIENT, CLIENT_SECRET] and "client_secret" not in form
        secret = None if self.method == "none" else CLIENT_SECRET
        return (authorization, form.get("client_id"), form.get("client_secret")) == (None, CLIENT, secret)

    def token(self, form: dict, authorization: str | None):
        if not self.knows_client(form, authorization):
            return 401, {"error": "invalid_client"}
        self.calls[form["grant_type"]] += 1
        if form["grant_type"] == "refresh_token":
            grant, nonce = self.refresh_tokens.pop(form["refresh_token"], None), None
            time.sleep(self.refresh_delay)
        else:
            grant = self.codes.pop(form["code"], {})
            self.secrets.append(verifier := form["code_verifier"])
            proof = (b64(hashlib.sha256(verifier.encode()).digest()), form["redirect_uri"])
            if len(verifier) < 43 or proof != (grant.get("code_challenge"), grant.get("redirect_uri")):
                grant = None
            nonce = grant and grant["nonce"]
        if not grant:
            return 400, {"error": "invalid_grant"}
        access, refresh = self.secret(self.token_size), self.secret()
        self.access_tokens[access] = self.refresh_tokens[refresh] = grant
        tokens = {"token_type": "Bearer", "access_token": access, "refresh_token": refresh, "expires_in": self.lifetime}
        if nonce or self.refresh_gives_id_token:
            tokens["id_token"] = self.sign(self.claims(nonce=nonce, **grant["user"]))
            self.secrets.append(tokens["id_token"])
        return 200, tokens
