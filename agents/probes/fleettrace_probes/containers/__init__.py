"""k8s.containers: which pod each process belongs to, and what each container uses."""
