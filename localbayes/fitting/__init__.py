"""Dispatch: from checked arrays and a plan to a fitted curve."""
