"""Re-sampling a mixture into components of bounded covariance."""
