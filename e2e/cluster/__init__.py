"""A real Kubernetes on one machine, with the chart, a bucket and a default StorageClass.

    the machine    loopback ports for the API server and the bucket, and nothing else
    `- hub         its own network, mounts and PIDs: etcd, the control plane, CoreDNS, SeaweedFS
       |- node-*   three, each with its own network, mounts, PIDs, cgroups and boot clock
       `- node-vm  a virtual machine with its own kernel, started by the tests that need it

Each node runs containerd, a kubelet, kube-proxy and kube-network-policies. The hub has no route
out. Ending its first process ends everything but the VM, and frees every namespace.
"""
