"""The catalog: names, versions, and which slots lack which shares.

Start with `commits` for a put, `lookups` for a get, and `repair_queue` for a repair. Most functions
take a connection and run inside one transaction of `database`. A function that refuses a request
raises before its first write. One that must write and refuse returns the error instead.
"""
