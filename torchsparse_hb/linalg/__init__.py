"""Selection under a sparsity model, and products and least squares for a chunk of problems."""
