"""What is chosen from the data: windows, the weights of candidates, the variance, the verdict."""
