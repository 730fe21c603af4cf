"""The spaces that densities live on: vectors, angles, manifolds, and states made of such parts."""
