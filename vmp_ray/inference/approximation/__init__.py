"""The variational approximation: its factors, its objective and its draws."""
