"""Quadrature for local sites whose elements are independent."""
