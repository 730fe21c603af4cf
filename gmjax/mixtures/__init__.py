"""Splitting, reduction and re-sampling of Gaussian mixtures.

- Reduction: `reducer` (the interface, and pruning), `moment_matching`, `merge`, `runnalls` and
  `resampling`.
- The AGSF's splitting: `split` places the children; `rho` and `adaptive_rho` set their covariance.
- Recursive splitting: `recursive`, and `transform`, which applies it to any function.
- Blob re-sampling: `blob`, with `blob_submixtures`, `blob_lattice` and `blob_random`.
"""
