"""Sets, special functions, formulas, samplers and solvers, on plain arrays."""
