"""Two Ray nodes of one core each, on loopback. It prints the head's address, and ends when its input does."""

import sys

from nnmcmc.run.cluster.joining import on_loopback

with on_loopback():
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    try:
        for _ in range(2):
            cluster.add_node(num_cpus=1, include_dashboard=False, object_store_memory=80_000_000)
        print("head", cluster.address, flush=True)
        sys.stdin.read()
    finally:
        cluster.shutdown()
