"""Meshes from files: a reader for each family of formats, and the tags that they hold."""
