"""Theory, fits, plots and exports. They work from result files alone."""
