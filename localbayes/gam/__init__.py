"""The automatic fit: one probability model for all the terms, and one score for every choice."""
