"""Maximum likelihood: a pure, batched Newton solver, and the host code that schedules it."""
