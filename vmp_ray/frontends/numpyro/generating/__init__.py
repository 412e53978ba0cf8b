"""Simulates whole data sets from a model, and gives them to the model that is fitted."""
