"""The `jaxew` command. `arguments` and `main` import nothing heavy, so that help comes at once."""
