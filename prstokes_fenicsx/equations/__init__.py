"""The discrete equations: the four methods, and the system of terms that a solve is given."""
