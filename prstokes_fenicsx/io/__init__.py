"""Meshes in, fields out."""
