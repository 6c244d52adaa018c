"""A session that has several hosts.

driver.py          Drives each host like a session's only one, and starts them together.
merged_status.py   Merges their statuses into the session's.
merged_files.py    Merges their reports and summaries.
"""
