"""Files: meshes that are read, results that are written, saved states and plots."""
