"""What studies and their running both need: problems, trials, grids, protocols, fits, results."""
