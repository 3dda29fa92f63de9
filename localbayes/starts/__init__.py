"""Start curves: their bases, fits, covariances and derivatives."""
