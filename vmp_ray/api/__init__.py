"""The Python interface. `vmp_ray/__init__.py` lists what is public."""
