"""One Bayes step."""
