"""The `fleettrace` command."""
