"""Reads a version: looks it up, fetches blocks of its shares, decodes them and checks the tags.

Start with `download`, which reads a value segment by segment. `segment_read` is the state machine
that collects one segment's blocks, for a download and for `verification` alike. `hints` and
`reader_rotation` speed up small reads. `offline` reads from data folders, with no service running.
"""
