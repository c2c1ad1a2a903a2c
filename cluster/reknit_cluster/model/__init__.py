"""The values that services agree on: identities, the manifest, names, labels and records.

Nothing here does I/O. Start with `manifest`, which describes the cluster, and then `labels`, which
says how a share is named.
"""
