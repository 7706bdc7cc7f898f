"""Models: a law, margins, covariates and constraints, with what follows from them."""
