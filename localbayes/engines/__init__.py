"""Local likelihoods: from the rows in each window to the sums that the posterior needs."""
