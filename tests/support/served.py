"""Start `mgd serve` on loopback, on a plan that is in force now, and talk to it."""

import http.client
import json
import signal
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import pandas as pd
import psutil

from tests.support.helpers import MGD, free_port, running, wait_until
from tests.support.sites import publish_site
from tests.support.timed import hour


def publish_now(folder, contracts, *options, **site):
    first = int((pd.Timestamp.now("UTC") - hour(24)) / pd.Timedelta(hours=1))
    return publish_site(folder, contracts, *options, first=first, **site)


class Server:
    def __init__(self, process, port, log):
        self.process, self.port, self.log, self.url = process, port, log, f"http://127.0.0.1:{port}"

    def ask(self, path, body=None, method=None, **headers):
        """A body that is not bytes goes as JSON. `path` may be a URL of this server's."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        try:
            path = urlsplit(path)._replace(scheme="", netloc="").geturl()
            connection.request(method or ("GET" if body is None else "POST"), path, data, headers)
            answer = connection.getresponse()
            text = answer.read().decode()
        finally:
            connection.close()
        is_json = answer.getheader("content-type") == "application/json"
        return SimpleNamespace(
            status=answer.status, headers=answer.headers, text=text, json=is_json and json.loads(text)
        )

    def answers(self, path="/readyz"):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(OSError):
            return self.ask(path).status == 200

    def metrics(self, **headers):
        lines = (line.rsplit(" ", 1) for line in self.ask("/metrics", **headers).text.splitlines() if line[0] != "#")
        return {name.removeprefix("mgd_"): float(value) for name, value in lines}

    def workers(self):
        found = []
        for child in self.process.children():
            with suppress(psutil.NoSuchProcess):  # One that was just killed may be a zombie.
                found += [child] * ("spawn_main" in " ".join(child.cmdline()))
        return found

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)


@contextmanager
def serving(plans, *options, port=None, until="/readyz"):
    port = port or free_port()
    with running(
        [*MGD, "serve", "--output", plans, "--port", port, *options], log := plans.parent / f"{port}.log"
    ) as process:
        server = Server(process, port, log)
        wait_until(lambda: server.answers(until))
        yield server
