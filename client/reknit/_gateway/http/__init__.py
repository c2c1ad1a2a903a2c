"""The HTTP layer under both APIs: connections, load limits, reading requests, and errors.

Start with `requests` and `error_responses`. A request passes through `connections`, which extends
uvicorn's protocol, and then through the middleware in `instrumentation` and `admission`.
"""
