"""What all other parts rest on: types, ranks, PETSc lifetimes and compilation."""
