"""The Celery worker. `app` starts it; its parent runs `consumers` and the `watchdog`, and its child the `tasks`."""
