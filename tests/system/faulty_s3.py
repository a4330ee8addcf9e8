"""moto's S3 server on loopback, with faults that a test switches on by making files in a folder."""

import sys
import time
from pathlib import Path

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple
from werkzeug.wrappers import Request, Response

port, switches = int(sys.argv[1]), Path(sys.argv[2])
s3 = DomainDispatcherApplication(create_backend_app)


def wait_for_a_sign_of_life():
    """Answer only once a thread of the client has run, which shows that the client let go of its interpreter."""
    (asking := switches / "asking").touch()
    deadline = time.monotonic() + 20
    while asking.exists() and (switches / "hold-requests").exists():
        if time.monotonic() > deadline:
            (switches / "hold-requests").rename(switches / "client-froze")
        time.sleep(0.001)


def application(environ, start_response):
    if (switches / "hold-requests").exists():
        wait_for_a_sign_of_life()
    request = Request(environ)
    is_commit = request.method == "PUT" and "/_delta_log/" in request.path and request.path.endswith(".json")
    if not (is_commit and (switches / "fail-commits").exists()):
        return s3(environ, start_response)
    answer, failed = Response.from_app(s3, environ, buffered=True), switches / request.path.replace("/", "-")
    if answer.status_code == 200 and not failed.exists():
        failed.touch()
        answer = Response("<Error><Code>InternalError</Code></Error>", 500)
    return answer(environ, start_response)


run_simple("127.0.0.1", port, application, threaded=True)
