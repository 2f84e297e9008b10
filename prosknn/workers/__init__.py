"""The job service: batches that outlive any process that works on them.

The `store`, a shared folder, is the only record: a job's state follows from its files, and each file appears whole
under a fixed name, so running anything twice is harmless. The `queue` only says who does what next. Its messages
name work and carry no data, and whatever it loses is published again from the store. The `client` and the Celery
`worker` are the two ways in, and both use the same `steps`.
"""
