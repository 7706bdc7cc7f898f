"""Classical inference: fits, intervals, tests, selection, prediction and model checks."""
