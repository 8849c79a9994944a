"""The entry points that take data and return results."""
