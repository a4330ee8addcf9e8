import os
import resource
import signal
import sys

import psutil
import pytest

from tests.support.helpers import finished, wait_until
from tests.support.served import publish_now, serving
from tests.support.sites import NEWS, read_events

pytestmark = pytest.mark.thorough

BROWSER = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
GOOGLEBOT = "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)"


@pytest.fixture
def plans(tmp_path):
    return publish_now(tmp_path, {"contract_id": ["a", "b"], "demand": 1e6})


def test_robots_and_prefetches_get_no_ad_and_count_nothing(plans, tmp_path):
    bid = {
        "id": "1",
        "imp": [{"id": "top", "banner": {}, "bidfloor": 0.1}, {"id": "side", "banner": {}, "bidfloor": 0.7}],
    }
    with serving(plans, "--events", tmp_path / "events") as server:
        for headers in ({"User-Agent": GOOGLEBOT}, {"Sec-Purpose": "prefetch;prerender"}, {"X-Moz": "prefetch"}):
            assert server.ask("/v1/decide", {"slots": 2}, **headers).json["ads"] == [None, None]
            assert server.ask("/openrtb2/auction", bid, **headers).status == 204
        assert server.ask("/v1/decide", {"user_agent": GOOGLEBOT}).json["ads"] == [None]
        assert server.ask("/openrtb2/auction", bid | {"device": {"ua": GOOGLEBOT}}).status == 204
        answer = server.ask(
            "/openrtb2/auction", bid | {"device": {"ua": BROWSER}}, **{"User-Agent": "Go-http-client/2"}
        )
        seen, unseen = (one["burl"] for one in answer.json["seatbid"][0]["bid"])
        assert server.ask(seen, **{"User-Agent": BROWSER}).status == 204
        assert server.ask(unseen, **{"User-Agent": GOOGLEBOT}).status == 204
        assert server.metrics()["requests_unseen_total"] == 9
        assert server.stop() == 0
    events = read_events(tmp_path / "events")
    assert events.event.tolist() == ["decision", "decision", "impression"]
    assert events.auction_price[:2].tolist() == [0.1, 0.7], "each slot's own price is logged"


def test_workers_end_with_a_killed_parent_and_write_their_events(plans, tmp_path):
    with serving(plans, "--events", tmp_path / "events") as server:
        (worker,) = server.workers()
        server.ask("/v1/decide", {"attributes": NEWS})
        server.process.kill()
        try:
            wait_until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, seconds=60)
        finally:
            if worker.is_running():
                worker.kill()
    assert len(read_events(tmp_path / "events")) == 1


def test_a_worker_that_dies_during_its_health_check_is_replaced_before_that_times_out(plans):
    with serving(plans) as server:
        (worker,) = server.workers()
        worker.send_signal(signal.SIGSTOP)
        with pytest.raises(psutil.TimeoutExpired):
            worker.wait(1.5)  # The parent is now waiting for its answer.
        worker.kill()
        wait_until(lambda: [one for one in server.workers() if one != worker], seconds=20)


def test_a_stop_that_loses_events_fails(plans, tmp_path):
    with serving(plans, "--events", tmp_path / "events") as server:
        (tmp_path / "events/_totals").write_text("a file is in the way")
        server.ask("/v1/decide", {"attributes": NEWS})
        assert server.stop() == 1
    assert "some events were lost" in server.log.read_text()


def test_metrics_do_without_a_full_temporary_folder(tmp_path):
    script = f"""
import resource, signal, sys
from pathlib import Path
from mgd_spark.adserver.http.metrics import Metrics
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit({resource.RLIMIT_FSIZE}, (0, 0))
metrics = Metrics(Path(sys.argv[1]))
metrics.count("clicks")
print(metrics.scraped().decode())
"""
    assert "mgd_clicks_total 1.0" in finished([sys.executable, "-c", script, tmp_path], env=os.environ).stdout
