"""One estimator for every model, on ragged panels of NumPy arrays."""
