"""Works on a cluster's own folder and processes: creating, running and administering a cluster.

Start with `cluster_folder`, and then `local_cluster`, which is `reknit up`. An admin's command
first finds the cluster's newest manifest (`latest_manifest`), then signs the next and sends it out
(`rollout`).
"""
