"""What users write: the models and their forms."""
