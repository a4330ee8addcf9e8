"""The model, its compiled kernels and the optimisers. No Spark and no tables."""
