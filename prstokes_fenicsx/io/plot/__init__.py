"""A flow as a Matplotlib picture, from samples on a grid."""
