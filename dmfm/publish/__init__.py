"""What is kept of published forecasts: the state of the last, every issue, and their live scores."""
