"""Perfetto's shared memory: pages, the chunks in them, and the fragments in those."""
