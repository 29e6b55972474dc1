"""A certificate authority of the test's own, and certificates from it."""

import subprocess

from tests.support.shared import tool

SIGNED = ("-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")


def certificate(folder, name, *options):
    request = ["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-days", "2"]
    files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
    subprocess.run([tool("openssl"), *request, *files, *options], cwd=folder, check=True, capture_output=True)


def certified_site(folder):
    """`rtu` is good for 127.0.0.1, and `misnamed` for other.invalid. The authority did not sign `stranger`."""
    certificate(folder, "ca", "-nodes")
    certificate(folder, "stranger", "-nodes", "-addext", "subjectAltName=IP:127.0.0.1")
    certificate(folder, "rtu", "-nodes", *SIGNED, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate(folder, "misnamed", "-nodes", *SIGNED, "-addext", "subjectAltName=DNS:other.invalid")
    certificate(folder, "agent", "-nodes", *SIGNED)
    return folder


def tls_files(folder, name):
    return {"ca_file": folder / "ca.pem", "cert_file": folder / f"{name}.pem", "key_file": folder / f"{name}.key"}
