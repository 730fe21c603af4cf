"""One Bayes step: the measurement updates of the filters, and the backward steps of smoothers."""
