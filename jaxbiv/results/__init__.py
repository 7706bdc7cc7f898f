"""What a fit returns: `Fit` and `BatchFit`, their tables, rankings of them, and saved fits."""
