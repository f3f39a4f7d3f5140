"""What is made from fitted models."""
