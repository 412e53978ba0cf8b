"""The NUTS reference, and its diagnostics."""
