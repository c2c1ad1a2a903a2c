"""Linear codes over GF(256), the protocols on them, and the proof that they leak nothing.

A scheme is a matrix, and a protocol is a plan of matrix steps. Start with `schemes.scheme` and
`protocols.plan`; `algebra` multiplies, and `analysis` reports costs and leaks. A stripe is one
instance of a code, and a symbol is one byte of a stripe.

Nothing here does I/O or draws randomness: callers bring both. This package is internal.
"""
