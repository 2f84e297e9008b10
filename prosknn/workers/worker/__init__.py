"""The Celery worker: `app` starts it, `consumers` runs in its parent process, and `tasks` in its child."""
