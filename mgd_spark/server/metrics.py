"""Prometheus metrics. Each worker writes its own to a shared folder, and a scrape adds them up."""

import os
import re
import time
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess

from mgd_spark.serving.ad_server import Decider

FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"  # The library reads it when it is imported.
BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.5, 1)


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


class Metrics:
    def __init__(self) -> None:
        def counter(name: str, meaning: str) -> Counter:
            return Counter(f"mgd_{name}", meaning, registry=None)

        def gauge(name: str, meaning: str, mode: str) -> Gauge:
            return Gauge(f"mgd_{name}", meaning, registry=None, multiprocess_mode=mode)  # type: ignore[arg-type]

        self._decisions = counter("decisions", "Page views that were decided.")
        self._slots, self._filled = (
            counter("slots", "Slots that were asked for."),
            counter("slots_filled", "Slots with an ad."),
        )
        self.impressions, self.clicks = (
            counter("impressions", "Ads that were shown."),
            counter("clicks", "Ads that were clicked."),
        )
        self.refused = counter("requests_refused", "Requests that were answered with an error.")
        self.refresh_failures = counter("refresh_failures", "Reads of the plan store that failed.")
        self._faults = counter("counter_faults", "Calls that had to do without the counters.")
        self._dropped = counter("events_dropped", "Events that were lost because they could not be written.")
        self._latency = Histogram(
            "mgd_decision_seconds", "From a request's body to its answer.", registry=None, buckets=BUCKETS
        )
        self._waiting = gauge("events_waiting", "Events that are not yet written.", "livesum")
        self._ready = gauge("workers_ready", "Workers that have a plan.", "livesum")
        self._plan_age = gauge("plan_age_seconds", "Since the plan in force was published.", "livemax")
        self._pacing_age = gauge(
            "pacing_age_seconds", "Since its last pacing, or else since it was published.", "livemax"
        )
        self._reported = 0, 0

    def decided(self, slots: int, filled: int, seconds: float) -> None:
        self._decisions.inc()
        self._slots.inc(slots)
        self._filled.inc(filled)
        self._latency.observe(seconds)

    def watch(self, server: Decider) -> None:
        """Take in the state of a worker's server. Only one thread may call this."""
        health, snapshot = server.health, server.plan_now.snapshot
        self._faults.inc(health.counter_faults - self._reported[0])
        self._dropped.inc(health.events_dropped - self._reported[1])
        self._reported = health.counter_faults, health.events_dropped
        self._waiting.set(health.events_waiting)
        self._ready.set(1)
        self._plan_age.set(time.time() - snapshot.run.finished_at.timestamp())
        self._pacing_age.set(time.time() - (snapshot.paced_at or snapshot.run.finished_at).timestamp())


def scraped() -> bytes:
    """The counts of a worker that died still count, and its gauges do not."""
    for file in Path(os.environ[FOLDER_VARIABLE]).glob("gauge_livesum_*.db"):
        if not _is_alive(pid := int(re.findall(r"\d+", file.name)[-1])):
            multiprocess.mark_process_dead(pid)
    multiprocess.MultiProcessCollector(registry := CollectorRegistry())
    return generate_latest(registry)
