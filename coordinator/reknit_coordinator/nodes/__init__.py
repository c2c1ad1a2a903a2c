"""What the coordinator knows of the nodes, and how it keeps them in step with the catalog.

Start with `state`, for one node, and `roster`, for all of them. `record_feed` sends records out,
`inventory` compares each store with the catalog, and `status` sums up the cluster's health.
"""
