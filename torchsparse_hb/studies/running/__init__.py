"""The machine that runs a study: it schedules, batches, runs and stores trials. Internal."""
