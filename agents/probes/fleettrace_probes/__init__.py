"""The probes: the data sources of a node, offered as an ordinary producer."""
