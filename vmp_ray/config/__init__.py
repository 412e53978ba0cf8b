"""Sweep files and model files, read into typed and validated values."""
