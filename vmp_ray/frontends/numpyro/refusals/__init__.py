"""Tries a user's model before any training, and refuses what would give a wrong posterior."""
