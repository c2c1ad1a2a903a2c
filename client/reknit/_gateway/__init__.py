"""The REST gateway: HTTP in front of the direct client. It stores nothing."""
