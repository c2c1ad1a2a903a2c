"""Linear codes over GF(256), the protocols on them, and the proof that they leak nothing.

A scheme is a matrix, and a protocol is a plan of matrix steps. Nothing here does I/O or draws
randomness: callers bring both. This package is internal to Reknit.
"""
