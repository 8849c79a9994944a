"""How a distribution's parameter moves."""
