"""The built-in models, a folder each. `sweep/built_in.py` lists them."""
