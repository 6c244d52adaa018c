"""What the tests, here and in e2e/, have in common."""
