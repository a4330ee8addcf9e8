"""Both sides of the solver: simulation, experiment analysis and the report."""
