"""Servers on this machine that stand in for the archive and the name resolver."""

import io
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote

import numpy as np
import pytest
from astropy.coordinates.name_resolve import sesame_url
from astropy.io.votable import from_table
from astropy.table import MaskedColumn, Table

from starclust._archive import gaia

JOB = """<?xml version="1.0"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink">
<uws:jobId>1</uws:jobId><uws:phase>{phase}</uws:phase>
<uws:results><uws:result id="result" xlink:href="{url}/tap/async/1/results/result"/></uws:results>
<uws:errorSummary type="fatal"><uws:message>No such table</uws:message></uws:errorSummary>
</uws:job>"""


class Mock(ThreadingHTTPServer):
    """A TAP service with one job at a time, and a resolver; `fault` says how they misbehave."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.fault, self.queries, self.names, self.n_deleted, self.n_looks = None, [], [], 0, 0
        self.closing = threading.Event()
        rng = np.random.default_rng(0)
        self.stars = Table({name: rng.uniform(0.1, 0.9, 50) for name in gaia.COLUMNS})
        self.stars["source_id"] = 2**62 + 1 + rng.permutation(50)
        self.stars["pmra"] = MaskedColumn(self.stars["pmra"], mask=np.arange(50) < 3)
        self.stars.rename_column("source_id", "SOURCE_ID")  # as ESA's archive has sent it


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        mock = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        mock.queries += form.get("QUERY", [])
        if mock.fault == "silent":
            mock.closing.wait()
        elif isinstance(mock.fault, int):
            self.reply(mock.fault)
        elif mock.fault == "web page":
            self.reply(200, b"<html><body>Please log in</body></html>")
        else:
            self.reply(303, Location=f"{mock.url}/tap/async/1")

    def do_DELETE(self):
        self.server.n_deleted += 1
        self.reply(200)

    def do_GET(self):
        mock = self.server
        if self.path.startswith("/sesame"):
            mock.names.append(name := unquote(self.path.partition("?")[2]))
            text = b"%J 132.8460 +11.8140 = 08:51" if "67" in name else b"#! Nothing found"
            if mock.fault != "resolver":  # or else it hangs up
                self.reply(200, text)
        elif self.path.endswith("/result"):
            self.send_result()
        elif mock.fault == "web page":
            self.reply(200, b"<html><body>Please log in</body></html>")
        else:
            mock.n_looks += 1
            phase = {"failed": "ERROR", "endless": "EXECUTING"}.get(mock.fault, "COMPLETED")
            is_hiccup = mock.fault == "hiccup" and mock.n_looks == 4
            self.reply(502 if is_hiccup else 200, JOB.format(phase=phase, url=mock.url).encode())

    def send_result(self):
        mock, stream = self.server, io.BytesIO()
        is_count, table = "COUNT" in mock.queries[-1], mock.stars.copy()
        if is_count:
            table = Table({"n_stars": [0 if mock.fault == "empty" else len(table)]})
        elif mock.fault in ("row limit", "unreported limit"):
            table = table[:20]
        elif mock.fault == "rounded ids":
            table["SOURCE_ID"] = table["SOURCE_ID"].astype(float)
        from_table(table).to_xml(stream)
        body = stream.getvalue()
        if mock.fault == "row limit" and not is_count:
            body = body.replace(
                b"</TABLE>", b'</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>'
            )
        if mock.fault == "broken" and not is_count:
            self.reply(200, body[: len(body) // 2], **{"Content-Length": len(body)})
        else:
            self.reply(200, body)


@pytest.fixture(autouse=True)
def mock(monkeypatch):
    """The mock, which takes the place of both default addresses in every test of this folder."""
    server = Mock()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(gaia, "ESA_URL", f"{server.url}/tap")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "127.0.0.1")
    with sesame_url.set([f"{server.url}/sesame/"]):
        yield server
    server.closing.set()
    server.shutdown()
    server.server_close()
