"""The job service: batches that outlive any process that works on them.

The store, a shared folder, is the only record: a job's state follows from its files, and each file appears whole
under a fixed name, so running anything twice is harmless. The broker only says who does what next. Its messages
name work and carry no data, and whatever it loses is published again from the store.

    store, job, inputs, results   the files; `models` keeps the copies of models
    submission, execution         checking and recording a job; certifying it and labelling a chunk
    address, topology, broker     RabbitMQ
    launching, dispatch, messages which messages are sent, and what they say
    worker, tasks, consumers      the Celery worker: its parent process, and the child that computes
    client                        the verbs that users call
"""
