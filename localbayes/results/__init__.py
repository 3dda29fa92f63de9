"""What the user gets back: predictions, bands, the test of the start, and the summary."""
