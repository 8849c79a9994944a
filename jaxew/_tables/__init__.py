"""Users' arrays and data frames, in and out."""
