"""Launching measurements and reporting them. Nothing here loads MPI."""
