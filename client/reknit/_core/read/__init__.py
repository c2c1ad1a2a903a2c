"""Reads a version: finds it, fetches shares, decodes them, and checks each segment.

Start with `download`.
"""
