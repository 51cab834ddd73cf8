"""Automatic forecasts, by averaging over a family of structural models."""
