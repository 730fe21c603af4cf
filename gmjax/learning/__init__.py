"""Learning parameters: tuning by gradient steps, and maximum likelihood."""
