"""The internal code that schedules, batches, runs, scores and stores the trials of a study."""
