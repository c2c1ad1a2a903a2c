"""Work on a cluster's own folder and processes: creating, running and administering it.

Start with `cluster_folder`, and then `local_cluster`, which is `reknit up`.
"""
