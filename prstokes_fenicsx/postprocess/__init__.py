"""Quantities derived from a solution."""
