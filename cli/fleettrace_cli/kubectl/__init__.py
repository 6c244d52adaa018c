"""`kubectl fleettrace`."""
