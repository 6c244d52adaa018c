"""What test_vm_hardened.py runs inside its VM, where sysctls may be changed."""
