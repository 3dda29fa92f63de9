"""The kinds of term in the joint model: each has columns, candidate priors, and cells."""
