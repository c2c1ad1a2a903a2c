"""HTTP for both APIs: connections, load limits, parsing requests, and error answers.

Start with `requests` and `problems`. `connections` bounds what uvicorn does not.
"""
