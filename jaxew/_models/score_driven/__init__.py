"""The score-driven models of Lange, van Os and van Dijk (2022), whose equation numbers are cited."""
