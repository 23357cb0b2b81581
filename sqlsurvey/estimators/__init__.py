"""Each estimator's value and linearized variable."""
