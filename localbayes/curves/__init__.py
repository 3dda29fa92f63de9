"""Fitted curves: each gives the posterior of its value and derivatives at any points."""
