"""Sweep files, model files and data files, read into typed and validated values."""
