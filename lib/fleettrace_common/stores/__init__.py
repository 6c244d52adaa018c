"""A session's files in a store (a bucket). The host writes them, and the operator reads them.

folders.py uploads and downloads them, and parts.py does so for a trace that is still growing.
clients.py makes the storage clients and deletes with them, and s3_copy.py has S3 join the parts.
bundled.py says what is wrong with the bundled store, and upkeep.py measures it and deletes its
expired traces.
answers.py has what the operator and the pod that answers a question tell each other.
"""
