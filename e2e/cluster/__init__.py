"""A real three-node Kubernetes on one machine, with the chart and a bucket installed.

    the machine    loopback ports for the API server and the bucket, and nothing else
    `- hub         its own network, mounts and PIDs: etcd, the control plane, SeaweedFS
       `- node-*   each its own network, mounts, PIDs, cgroups and boot clock: containerd, kubelet

The hub has no route out. Ending its first process ends everything and frees every namespace.
"""
