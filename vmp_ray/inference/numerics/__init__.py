"""Compiling JAX programs, and budgeting draws by their arithmetic."""
