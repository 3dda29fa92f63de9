"""The local prior: its structure, and the empirical Bayes estimates of its strength."""
