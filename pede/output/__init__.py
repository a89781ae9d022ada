"""Settings and State as the `millepede.*` files and the printout.

Nothing is imported here: the command needs `folder`, `endfile` and `text` also where NumPy cannot be loaded.
"""
