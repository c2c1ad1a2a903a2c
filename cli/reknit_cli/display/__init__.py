"""What the commands print: tables, progress bars and reports.

Start with `formatting`, which the other modules share, and `terminal`, which handles standard input
and output. Each other module prints one kind of result.
"""
