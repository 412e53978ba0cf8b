"""Bare and corrected draws against exact answers and long NUTS runs."""
