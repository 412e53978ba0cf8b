"""Predictions for fitted or new rows, and the local sites of new suspect data."""
