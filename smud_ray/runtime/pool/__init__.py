"""The worker pool: its tasks, their sizes and resources, and the loss of workers."""
