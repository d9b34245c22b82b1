"""Selection under a sparsity model, and products and least squares for a chunk of problems.

`sparse`, `system` and `policy.accelerator_path` are released; the rest is internal.
"""
