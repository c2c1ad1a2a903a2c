"""The `reknit` command.

Start with `main`, which builds the command from `commands`. The work is done in `local` (a
cluster's folder and processes), `governing` (operators' proposals) and `transfer` (many secrets at
once), and `display` prints results. Each command imports its libraries only as it runs, so `--help`
is quick and a node never loads FastAPI.
"""
