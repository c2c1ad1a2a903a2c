"""The public clients. Each operation is written once, as a coroutine, over a backend."""
