"""Reads the metrics of a cluster under `reknit up`."""

import json

import httpx
from prometheus_client.parser import text_string_to_metric_families


def targets_of(up):
    found = [json.loads(path.read_text())[0] for path in (up.root / "metrics").glob("*.json")]
    return {t["labels"]["instance"]: f"http://{t['targets'][0]}/metrics" for t in found}


class Scrape:
    def __init__(self, url):
        self.text = httpx.get(url, trust_env=False, timeout=30).raise_for_status().text
        self._samples = [s for f in text_string_to_metric_families(self.text) for s in f.samples]

    def __call__(self, name, **labels):
        """The sum of the samples that have these labels, or None if there is none."""
        values = [
            sample.value
            for sample in self._samples
            if sample.name == f"reknit_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None
