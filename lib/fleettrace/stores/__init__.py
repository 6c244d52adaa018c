"""A session's files in a store (a bucket). The host writes them, and the operator reads them.

folders.py uploads and downloads them, and parts.py does so for a trace that is still growing.
"""
