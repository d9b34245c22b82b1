"""The methods for least squares on a support. `linalg.rule` chooses among them."""
