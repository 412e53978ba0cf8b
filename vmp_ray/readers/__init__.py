"""Tables and other data files, read as people save them."""
