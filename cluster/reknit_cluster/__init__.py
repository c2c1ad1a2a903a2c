"""What every Reknit service shares: identities, the manifest, tokens, calls, errors and limits.

This package is internal. Its errors are public through `reknit`.
"""
