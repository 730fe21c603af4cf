"""The methods: one file for each filter, and the bases of their families."""
