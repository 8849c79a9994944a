"""Tables in files, as people save them. Nothing here imports JAX."""
