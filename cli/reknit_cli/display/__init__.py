"""What the commands print: tables, progress and reports.

Start with `formatting`.
"""
