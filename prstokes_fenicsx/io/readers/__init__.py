"""One reader for each family of mesh formats. All return `Contents`."""
