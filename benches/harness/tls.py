"""The certificate and the algorithms that every proxy uses for TLS."""

import ssl
import subprocess
from pathlib import Path

from benches.harness.sandbox import BenchError, Sandbox, find

# nginx and HAProxy are limited to these. berthgate has no such setting, so the clients ask for them.
CIPHER = "TLS_AES_256_GCM_SHA384"
GROUP = "X25519"


def make_certificate(sandbox: Sandbox, host: str, name: str = "certificate.pem") -> Path:
    """Returns one file with a self-signed ECDSA P-256 certificate and its key."""
    command = [find("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-subj", f"/CN={host}", "-addext", f"subjectAltName=DNS:{host}", "-days", "90", "-keyout", "-"]
    command += ["-addext", "basicConstraints=critical,CA:FALSE"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        raise BenchError(f"openssl made no certificate\n{result.stderr}")
    return sandbox.write(name, result.stdout)


def client(certificate: Path, protocol: str = "http/1.1") -> ssl.SSLContext:
    """Trusts only that certificate, and resumes no session."""
    context = ssl.create_default_context(cafile=certificate)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_ecdh_curve(GROUP)
    context.set_alpn_protocols([protocol])
    return context


def client_environment(sandbox: Sandbox) -> dict[str, str]:
    """Has a program that uses OpenSSL offer only the one cipher and group. wrk has no option for either."""
    text = f"""
        openssl_conf = init
        [init]
        ssl_conf = ssl
        [ssl]
        system_default = client
        [client]
        Ciphersuites = {CIPHER}
        Groups = {GROUP}
    """
    return {"OPENSSL_CONF": str(sandbox.write("client.cnf", text))}
