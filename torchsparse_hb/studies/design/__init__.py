"""What the studies and their runner share: problems, trials, protocols, fits and results."""
