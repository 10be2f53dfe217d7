"""Estimates of the error, and meshes that lower it."""
