"""Long work with progress: repairs, scrubs, refreshes, moves and drills.

Start with `worker`, the interface of every job, and then `repairs`, which schedules each repair.
`upkeep_schedule` starts `scrub` and `refresh` jobs, which like `moves` go through the catalog by a
`walk`. `registry` stores every job with its checkpoint. `drills` only admits and tracks work that a
client does.
"""
