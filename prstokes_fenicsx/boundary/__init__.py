"""Places, conditions, and what they imply for the discrete problem."""
