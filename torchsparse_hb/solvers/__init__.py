"""The algorithms and the driver that runs them. The public names are those of the package."""
