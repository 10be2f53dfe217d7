"""Adaptive refinement: where to cut the cells, and how."""
