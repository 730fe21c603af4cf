"""One Bayes step, forward or backward."""
