"""A node: one slot's shares, and its part in their repair. Nothing here is public API."""
