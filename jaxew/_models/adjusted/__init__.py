"""Static regressors and seasons around any model."""
