"""Recursive Gaussian splitting, the heuristic behind `RecursiveAGSF` and `transform`.

The components of the mixture that is split are the roots. Their children, and the children of
those, are descendants. A component that has not itself been split is active.
"""
