"""A web server on loopback whose every answer a test decides."""

import re
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.network import PATIENCE

OLD = "Sun, 06 Nov 1994 08:49:37 GMT"


class Visit(BaseHTTPRequestHandler):
    protocol_version, timeout = "HTTP/1.1", PATIENCE

    def do_GET(self):
        self.close_connection = True
        self.server.visits.append(self)
        with suppress(OSError, ValueError):
            self.server.decide(self)

    do_HEAD = do_PUT = do_OPTIONS = do_CONNECT = do_GET

    def handle_expect_100(self):
        return True

    def log_message(self, *arguments):
        pass

    def consent(self):
        self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def chunks(self):
        while size := int(self.rfile.readline(), 16):
            yield self.rfile.read(size)
            self.rfile.readline()
        self.rfile.readline()

    def say(self, status, body=b"", cut=None, **fields):
        self.send_response_only(status)
        usual = {"Date": self.date_time_string(), "Connection": "close"}
        for name, value in (usual | {"Content_Length": len(body)} | fields).items():
            if value is not None:
                self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[:cut])

    def give(self, data, cut=None, **fields):
        """The file, cut short if so asked, or the range of it that is wanted."""
        start = re.match(r"bytes=(\d+)", self.headers["Range"] or "")
        if not start or self.headers["If-Range"] not in (None, *fields.values()):
            return self.say(200, data, cut, Accept_Ranges="bytes", **fields)
        span = f"bytes {start[1]}-{len(data) - 1}/{len(data)}"
        return self.say(206, data[int(start[1]) :], Content_Range=span, **fields)


@contextmanager
def website(decide, certificate=None):
    """Has `url`, and `visits` for the requests so far."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Visit) as server:
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.decide, server.visits = decide, []
        server.url = f"http{'s' * bool(certificate)}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()
