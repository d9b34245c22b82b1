"""The linear algebra under the solvers. Internal: nothing here is a stable interface."""
