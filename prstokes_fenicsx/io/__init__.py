"""Meshes: from files, from arrays, and joined into periodic ones."""
