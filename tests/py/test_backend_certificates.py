"""Backends with the certificates that `openssl` makes, served by OpenSSL."""

import json
import ssl
import subprocess
import threading
import urllib.error
import urllib.request
from http.server import ThreadingHTTPServer

import pytest
from acme_ca import eventually
from servers import Handler

EC = ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
KEYS = {"rsa": ["rsa:2048"], "p256": EC, "p384": ["ec", "-pkeyopt", "ec_paramgen_curve:P-384"], "ed25519": ["ed25519"]}
VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}
SAN = "subjectAltName=DNS:app.test,DNS:*.apps.test,IP:127.0.0.1"


class Certificates:
    """Each method gives the path of a certificate, whose key lies beside it."""

    def __init__(self, directory):
        self.directory, self.count = directory, 0

    def openssl(self, *args):
        return subprocess.run(["openssl", *map(str, args)], check=True, capture_output=True, text=True).stdout

    def request(self, key, subject, *options):
        self.count += 1
        file = self.directory / f"{self.count}.pem"
        new_key = ["-newkey", *key, "-nodes", "-keyout", file.with_suffix(".key")]
        self.openssl("req", *new_key, "-subj", subject, "-out", file, *options)
        return file

    def self_signed(self, *extensions, subject="/CN=app.test"):
        file = self.request(EC, subject, "-x509", *(word for it in extensions for word in ("-addext", it)))
        assert "CA:TRUE" in self.openssl("x509", "-in", file, "-text")
        return file

    def version_1(self, key=EC, subject="/CN=app.test", days=1, issuer=None):
        file = self.request(key, subject)
        signer = ["-CA", issuer, "-CAkey", issuer.with_suffix(".key")] if issuer else ["-key", file.with_suffix(".key")]
        # From OpenSSL 3.2 on, only `req` can be told to make version 1.
        if "-x509v1" in subprocess.run(["openssl", "req", "-help"], capture_output=True, text=True).stderr:
            made = self.openssl("req", "-x509v1", "-config", "/dev/null", "-in", file, "-days", days, *signer)
        else:
            made = self.openssl("x509", "-req", "-in", file, "-days", days, *signer)
        file.write_text(made)
        assert "Version: 1 " in self.openssl("x509", "-in", file, "-text")
        return file


class Backend(ThreadingHTTPServer):
    """Answers with the version of TLS."""

    def __init__(self, certificate, version):
        super().__init__(("127.0.0.1", 0), Handler)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(certificate, certificate.with_suffix(".key"))
        self.context.minimum_version = self.context.maximum_version = VERSIONS[version]
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, request, address):
        with self.context.wrap_socket(request, server_side=True) as connection:
            Handler(connection, address, self)

    def handle_error(self, *_):
        pass

    def answer(self, request):
        return 200, request.connection.version().encode()

    def extra_headers(self, _):
        return {}


class Rig:
    """One berthgate, with an upstream and a host for each case."""

    def __init__(self, start, directory):
        self.start, self.directory = start, directory
        self.upstreams, self.backends = {}, []

    def add(self, name, certificate, tls, version="1.3", **options):
        self.backends.append(Backend(certificate, version))
        servers = f"127.0.0.1:{self.backends[-1].server_port}"
        self.upstreams[name] = {"servers": servers, "protocol": "https", "tls": tls, **options}

    def run(self):
        routes = [{"host": f"{name}.test", "upstream": name} for name in self.upstreams]
        file = self.directory / "gate.yaml"
        file.write_text(json.dumps({"threads": 1, "upstreams": self.upstreams, "routes": routes}, default=str))
        self.gate = self.start("run", "-c", file, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
        self.wait_for_log("ready, with")

    def get(self, name):
        request = urllib.request.Request(f"http://{self.gate.address}/", headers={"Host": f"{name}.test"})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=20) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.headers["Proxy-Status"]

    def logged(self, *words):
        return [line for line in self.gate.stderr.read_text().splitlines() if all(word in line for word in words)]

    def wait_for_log(self, *words):
        eventually(f"the log says {words}", lambda: self.logged(*words))


@pytest.fixture
def certificates(tmp_path):
    return Certificates(tmp_path)


@pytest.fixture
def rig(start, tmp_path):
    rig = Rig(start, tmp_path)
    yield rig
    for backend in rig.backends:
        backend.shutdown()
        backend.server_close()


def assert_all_serve(rig):
    rig.run()
    for name in rig.upstreams:
        rig.wait_for_log(f" {name}: ", "passes its health check")
        assert rig.get(name) == (200, f"TLSv1.{name[-1]}"), name


def test_without_verification_version_1_is_accepted(rig, certificates):
    for kind, key in KEYS.items():
        certificate = certificates.version_1(key)
        for version in VERSIONS:
            rig.add(f"{kind}-{version}", certificate, {"verify": False}, version, health_check=True)
    assert_all_serve(rig)


def test_a_self_signed_certificate_is_its_own_ca(rig, certificates):
    with_names, version_1 = certificates.self_signed(SAN), certificates.version_1()
    cases = {
        "address": (with_names, None),
        "name": (with_names, "APP.test"),
        "wildcard": (with_names, "a.apps.test"),
        "common-name": (certificates.self_signed(), "app.test"),
        "no-name": (certificates.self_signed(subject="/O=Example/CN=Our backend"), "app.test"),
        "v1-by-name": (version_1, "app.test"),
        "v1-by-address": (version_1, None),
    }
    for name, (certificate, server_name) in cases.items():
        tls = {"ca_file": certificate} | ({"server_name": server_name} if server_name else {})
        for version in VERSIONS:
            rig.add(f"{name}-{version}", certificate, tls, version, health_check=True)
    assert_all_serve(rig)


def test_the_log_says_once_why_verification_fails(rig, certificates):
    with_names, version_1 = certificates.self_signed(SAN), certificates.version_1()
    ca = certificates.self_signed(subject="/CN=CA")
    # The backend's certificate, `ca_file` if that is another, the name that is asked for, and the reason.
    cases = {
        "name": (with_names, None, "other.test", "not for other.test but for app.test"),
        "depth": (with_names, None, "a.b.apps.test", "not for a.b.apps.test"),
        "address": (with_names, None, "127.0.0.2", "not for 127.0.0.2"),
        "common-name": (version_1, None, "other.test", "not for other.test but for app.test"),
        "common-address": (certificates.version_1(subject="/CN=192.0.2.1"), None, "127.0.0.1", "but for 192.0.2.1"),
        "overruled": (certificates.self_signed("subjectAltName=DNS:other.test"), None, "app.test", "not for app.test"),
        "twin": (certificates.self_signed(SAN), with_names, "app.test", "no trusted CA"),
        "v1-twin": (certificates.version_1(), version_1, "app.test", "no trusted CA"),
        "expired": (certificates.version_1(days=-1), None, "app.test", "has expired"),
        "client": (certificates.self_signed(SAN, "extendedKeyUsage=clientAuth"), None, "app.test", "serverAuth"),
        "v1-of-a-ca": (certificates.version_1(issuer=ca), ca, "app.test", "version 1"),
    }
    for name, (certificate, trusted, server_name, _) in cases.items():
        rig.add(name, certificate, {"ca_file": trusted or certificate, "server_name": server_name})
    rig.add("checked", with_names, {"ca_file": ca}, health_check={"interval": "50ms"})
    rig.run()

    for name in [*cases, *cases]:
        assert rig.get(name) == (502, "berthgate; error=tls_certificate_error"), name
    rig.wait_for_log("checked: ", "fails its health check", "no trusted CA")
    for name, (*_, reason) in cases.items():
        rig.wait_for_log(f" {name}: TLS to 127.0.0.1:", reason)
        assert len(rig.logged(f" {name}: TLS to")) == 1
