"""The questions that come after a fit: how large an effect, where a peak, and which model."""
