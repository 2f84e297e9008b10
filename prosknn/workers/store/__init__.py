"""The record on disk. Start at `root` for the shared folder, and at `job` for the files of one job."""
