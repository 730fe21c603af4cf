"""Small-matrix algebra, angles, random numbers, statuses and checks."""
