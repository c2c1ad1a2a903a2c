"""The routes under /api/v1, and those for health, metrics and the OpenAPI page.

Start with `secret_routes`.
"""
