"""One service's Prometheus metrics.

Labels come from fixed sets and from the manifest, and never from a request. So none can hold a
secret's name, and nobody can make their number grow.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import metadata
from itertools import accumulate, groupby
from math import inf
from typing import Any

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.core import Metric as Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.disk.data_folder import Disk

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

Values = float | Mapping[Any, float]
"""One number, or one for each value of the labels."""


def gauge(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(f"reknit_{name}", meaning, labels=labels), values)


def counter(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    return _filled(CounterMetricFamily(f"reknit_{name}", meaning, labels=labels), values)


def disk_metrics(disk: Disk) -> Iterable[Metric]:
    try:
        free, size = disk.free_bytes(), disk.size_bytes()
    except OSError:  # The other metrics are needed most when the disk is gone.
        return
    yield gauge("disk_free_bytes", "Room on the data folder's disk.", free)
    yield gauge("disk_size_bytes", "The size of the data folder's disk.", size)


class Metrics(Collector):
    def __init__(self, credentials: Credentials) -> None:
        self._credentials, self._sources = credentials, list[Callable[[], Iterable[Metric]]]()
        self._registry = prometheus.CollectorRegistry()
        self._registry.register(self)
        prometheus.ProcessCollector(registry=self._registry)

    def add(self, source: Callable[[], Iterable[Metric]]) -> None:
        """The source is called at each scrape, on the event loop."""
        self._sources.append(source)

    def requests(self, kind: str, *labels: str) -> Callable[[tuple[str, ...], float], None]:
        """Return what notes a request's labels and seconds. The last label is its outcome."""
        self.add((requests := _Requests(f"{kind}_request", labels)).metrics)
        return requests.note

    def text(self) -> bytes:
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        identity = {(self._credentials.identity.name, _version()): 1}
        yield gauge("service_info", "Which service this is.", identity, "service", "version")
        yield gauge(
            "certificate_expiry_timestamp_seconds",
            "When this service's certificate expires.",
            self._credentials.expires_at,
        )
        for source in self._sources:
            yield from source()


class _Requests:
    """The library's own counters take locks, at several times the cost. These are on one thread."""

    def __init__(self, name: str, labels: tuple[str, ...]) -> None:
        self._name, self._labels = name, labels
        self._series: dict[tuple[str, ...], list[float]] = {}
        """The count in each bucket, that beyond them, and the sum of seconds."""

    def note(self, values: tuple[str, ...], seconds: float) -> None:
        if (series := self._series.get(values)) is None:
            series = self._series[values] = [0] * (len(_BUCKETS_S) + 2)
        series[bisect_left(_BUCKETS_S, seconds)] += 1
        series[-1] += seconds

    def metrics(self) -> Iterable[Metric]:
        counts = {values: sum(series[:-1]) for values, series in self._series.items()}
        yield counter(f"{self._name}s", "Requests that have ended.", counts, *self._labels)
        meaning = "Time from a request's arrival to the end of its answer."
        times = HistogramMetricFamily(
            f"reknit_{self._name}_duration_seconds", meaning, labels=self._labels[:-1]
        )
        for values, alike in groupby(sorted(self._series.items()), lambda item: item[0][:-1]):
            *buckets, seconds = map(sum, zip(*(series for _, series in alike), strict=True))
            bounds = map(floatToGoString, (*_BUCKETS_S, inf))
            times.add_metric(values, list(zip(bounds, accumulate(buckets), strict=True)), seconds)
        yield times


@cache
def _version() -> str:
    return metadata.version("reknit")


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Values) -> Metric:
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric([key] if isinstance(key, str) else key, value)
    return family
