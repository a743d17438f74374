"""A server's certificate, from an authority that nothing trusts until it is told to."""

import ssl
from pathlib import Path

from testbed.certificates import issue


def server_context(directory: Path, address: str) -> tuple[ssl.SSLContext, str]:
    """The context to serve with, and the authority's certificate."""
    issue(directory, "ca", "/CN=private-ca")
    issue(directory, "server", "/CN=server", [address])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "server.crt", directory / "server.key")
    return context, (directory / "ca.crt").read_text()
