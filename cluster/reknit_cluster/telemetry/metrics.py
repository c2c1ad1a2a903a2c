"""One service's Prometheus metrics.

Label values come from fixed sets and from the manifest, and never from a request. So no label can
hold a secret's name, and no caller can make the number of series grow.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import metadata
from typing import Any

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.core import Metric as Metric
from prometheus_client.registry import Collector

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.disk.data_folder import Disk

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

Values = float | Mapping[Any, float]
"""A metric's one value, or a mapping from the values of its labels to a number."""


def gauge(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    """Return a gauge with its present values, for a source that is read at each scrape."""
    return _filled(GaugeMetricFamily(f"reknit_{name}", meaning, labels=labels), values)


def counter(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    """Return a counter with its present values, for a source that is read at each scrape."""
    return _filled(CounterMetricFamily(f"reknit_{name}", meaning, labels=labels), values)


def disk_metrics(disk: Disk) -> Iterable[Metric]:
    try:
        free, size = disk.free_bytes(), disk.size_bytes()
    except OSError:  # The other metrics are needed most when the disk is gone.
        return
    yield gauge("disk_free_bytes", "Room on the data folder's disk.", free)
    yield gauge("disk_size_bytes", "The size of the data folder's disk.", size)


class Metrics(Collector):
    """A service's registry: its request counts, and the sources that are read at each scrape."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials, self._sources = credentials, list[Callable[[], Iterable[Metric]]]()
        # Otherwise each counter and histogram would bring a `_created` series.
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry, self._version = prometheus.CollectorRegistry(), metadata.version("reknit")
        self._registry.register(self)
        prometheus.ProcessCollector(registry=self._registry)

    def add(self, source: Callable[[], Iterable[Metric]]) -> None:
        """Add a source of metrics. The source is called at each scrape, on the event loop."""
        self._sources.append(source)

    def requests(self, kind: str, *labels: str) -> Callable[[tuple[str, ...], float], None]:
        """Return a function that records one request, given its labels' values and its seconds.

        The last label is the request's outcome. The counter has that label, and the histogram of
        durations does not.
        """
        name, registry = f"reknit_{kind}_request", self._registry
        ended = prometheus.Counter(
            f"{name}s", "Requests that have ended.", labels, registry=registry
        )
        durations = prometheus.Histogram(
            f"{name}_duration_seconds",
            "Time from a request's arrival to the end of its answer.",
            labels[:-1],
            registry=registry,
            buckets=_BUCKETS_S,
        )

        @cache  # Caching the label lookup cuts the cost of a request from 1.9 µs to 0.8.
        def series(values: tuple[str, ...]) -> tuple[prometheus.Counter, prometheus.Histogram]:
            return ended.labels(*values), durations.labels(*values[:-1])

        def record(values: tuple[str, ...], seconds: float) -> None:
            count, histogram = series(values)
            count.inc()
            histogram.observe(seconds)

        return record

    def text(self) -> bytes:
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        identity = {(self._credentials.identity.name, self._version): 1}
        yield gauge("service_info", "Which service this is.", identity, "service", "version")
        yield gauge(
            "certificate_expiry_timestamp_seconds",
            "When this service's certificate expires.",
            self._credentials.expires_at,
        )
        for source in self._sources:
            yield from source()


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Values) -> Metric:
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric([key] if isinstance(key, str) else key, value)
    return family
