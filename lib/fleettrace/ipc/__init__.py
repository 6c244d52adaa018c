"""Perfetto's IPC, from the socket up: channels carry frames, and frames carry calls."""
