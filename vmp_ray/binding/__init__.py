"""From a table's columns to a model's arguments, and so to a study's checked inputs."""
