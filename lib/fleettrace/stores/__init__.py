"""A session's objects in a bucket, as its host writes them and the operator reads them."""
