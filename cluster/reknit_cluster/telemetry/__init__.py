"""Logs and Prometheus metrics, for every service.

Start with `logs` or `metrics`. `metrics_port` serves the metrics of a node or a coordinator, and
`request_ids` ties one request's log lines together across services.
"""
