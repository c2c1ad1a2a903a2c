"""The public clients. Each operation is written once, as a coroutine, over a backend.

Start with `operations`, which has what every client can do. `clients` has the asyncio clients, and
`blocking` wraps them. A `backend` is either `rest`, which reaches a gateway through `transport`, or
`direct`, which talks to the nodes. `retries` says when a failed request is tried again, and
`signin` gets the token and keeps it alive.
"""
