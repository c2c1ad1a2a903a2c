"""What a scheme costs and what it leaks, for `reknit codes`, `reknit audit` and the console.

Start with `figures` for costs and `survey` for a whole audit. `reports` gives both as JSON.
"""
