"""The analyses. Each has its request, its units, its tables and its doubts in one place."""
