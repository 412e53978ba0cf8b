"""The built-in models, a folder each. vmp_ray/extension.py lists them and says how they attach."""
