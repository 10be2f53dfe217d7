"""Data that vary in space, and their values at points."""
