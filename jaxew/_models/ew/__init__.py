"""The exponentially weighted model of Donker van Heel and Shephard (2025)."""
