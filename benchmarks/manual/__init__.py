"""The figures and stored studies of docs/results."""
