"""What `EWMM` minimises: the bases of losses and penalties, and their solution together."""
