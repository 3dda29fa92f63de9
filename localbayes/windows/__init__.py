"""Kernels, neighbourhoods, bins and local sums."""
