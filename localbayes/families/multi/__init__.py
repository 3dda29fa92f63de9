"""Families with several linear predictors, each a sum of terms. A new one is one module here."""
