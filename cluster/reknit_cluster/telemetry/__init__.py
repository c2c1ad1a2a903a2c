"""Logs and Prometheus metrics.

Start with `logs` or `metrics`. `request_ids` ties one request's lines together across services.
"""
