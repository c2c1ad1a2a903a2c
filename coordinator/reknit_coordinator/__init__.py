"""The coordinator: order, health and the repair schedule. It never sees a share or a piece."""
