"""Array mathematics that knows no distribution."""
