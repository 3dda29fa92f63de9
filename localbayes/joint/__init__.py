"""The automatic fit: all terms in one model, with one posterior."""
