"""The `reknit` command. Each command imports what it needs: a node never loads FastAPI."""
