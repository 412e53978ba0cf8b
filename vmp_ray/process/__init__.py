"""What belongs to the running process: its caches, its garbage, its heartbeat and its code."""
