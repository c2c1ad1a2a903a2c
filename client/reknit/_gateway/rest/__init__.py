"""Reknit's own API: the routes under /api/v1, and those for health, metrics and OpenAPI.

Start with `secret_routes`. Endpoints declare their input with `request_models`, and `routing`
checks each request's token before FastAPI validates that input.
"""
