"""Long work with progress: repairs, scrubs, refreshes, moves and drills.

Start with `repairs`, which decides what to rebuild next. `schedule` starts scrubs and refreshes.
"""
