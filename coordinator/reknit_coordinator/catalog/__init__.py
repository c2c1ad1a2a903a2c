"""The catalog: names, versions, and which slots lack which shares.

Most functions here take a connection, and run inside one transaction of `database`. Start with
`commits` for a put, and `lookups` for a get.
"""
