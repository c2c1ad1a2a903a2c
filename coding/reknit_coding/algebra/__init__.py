"""Arithmetic in GF(256).

Start with `kernel`, the one multiplication that secret bytes go through. `field`, `linear` and
`extension` work only on public coefficients.
"""
