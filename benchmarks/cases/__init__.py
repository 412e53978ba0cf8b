"""Models and their reference answers. Nothing here imports the package."""
