"""Works on a cluster's own folder and processes: creating, running and administering a cluster.

Start with `cluster_folder`, and then `local_cluster`, which is `reknit up`. An admin's change first
finds the `latest_manifest`, and ends with a `rollout` of the new one.
"""
