"""What follows from an estimate: intervals, tests, selection, resampling and prediction."""
