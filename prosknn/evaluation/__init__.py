"""The paper's measures, data generators, plots and the HTML report."""
