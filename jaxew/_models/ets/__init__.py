"""State-space exponential smoothing: thirty forms, the choice among them, and their combination."""
