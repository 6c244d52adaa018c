"""The relay: holds a node's producers, and lends them to each host that it has a route to."""
