"""The kinds of term in the automatic fit. Each has columns, a mixture prior, and cells."""
