"""TLS contexts. Certificates are always checked; `ca` says whose signature counts."""

from __future__ import annotations

import ssl
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fitsstream.core.errors import UsageError, os_errors
from fitsstream.transports.net.urls import Address

# OpenSSL's codes for what only X509_V_FLAG_X509_STRICT refuses (x509_vfy.h).
_STRICT_ONLY = range(78, 95)


def advice(error: BaseException) -> str:
    """What to add to the text of a failed handshake."""
    code = getattr(error, "verify_code", None)
    if code not in _STRICT_ONLY or code == 79 or sys.version_info < (3, 13):  # 79: not a CA at all
        return ""
    return (
        "; since Python 3.13 certificates must follow RFC 5280 strictly, though curl may take this"
        " one. Issue the authority's again with basicConstraints=critical,CA:TRUE and"
        " keyUsage=critical,keyCertSign, and the peer's with authorityKeyIdentifier=keyid;"
        " or use Python 3.12"
    )


@contextmanager
def explained() -> Iterator[None]:
    """Gives a certificate's error that advice."""
    try:
        yield
    except ssl.SSLCertVerificationError as error:
        error.strerror = f"{error.strerror}{advice(error)}"
        raise


def client_context(address: Address) -> ssl.SSLContext:
    """Trusts `ca`, or else the system's authorities, and shows `cert` if there is one."""
    with os_errors("load the authority", address.ca or "the system"):
        context = ssl.create_default_context(cafile=address.ca)
    return _finished(context, address)


def server_context(address: Address) -> ssl.SSLContext:
    """Shows `cert`. With `ca`, it admits only clients whose certificates that has signed."""
    if address.cert is None:
        raise UsageError("listening with TLS needs #cert=FILE,key=FILE", source=address.name)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # A sender that never reads would close with these tickets unread, and so send a reset.
    context.num_tickets = 0
    if address.ca is not None:
        with os_errors("load the authority", address.ca):
            context.load_verify_locations(address.ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return _finished(context, address)


def _finished(context: ssl.SSLContext, address: Address) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Only close_notify ends a stream. Some versions of Python let a cut pass for it.
    context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    if address.cert is not None:
        with os_errors("load the certificate and its key", address.cert):
            context.load_cert_chain(address.cert, address.key)
    return context
