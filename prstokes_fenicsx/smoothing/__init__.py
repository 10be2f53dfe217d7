"""The P2-bubble space W and the smoothing operator E that maps into it."""
