"""The analyses. Each is a `Question` with its units, tables and doubts, listed in catalogue.py."""
