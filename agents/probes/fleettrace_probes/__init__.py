"""The probes: the linux.* data sources, offered as an ordinary producer."""
