"""What one observation looks like."""
