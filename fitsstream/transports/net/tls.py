"""TLS contexts. Certificates are always checked; `ca` says whose signature counts."""

from __future__ import annotations

import ssl

from fitsstream.core.errors import UsageError, os_errors
from fitsstream.transports.net.urls import Address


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
