"""What follows from an estimate: intervals, tests, resampling and prediction."""
