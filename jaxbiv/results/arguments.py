"""What the arguments that several results and estimators take mean, for their help."""

ARGUMENTS = {
    "model": "A model from `jaxbiv.model`.",
    "data": "`Pairs`: one sample, or a batch with the shape (replicates, pairs).",
    "level": "The intervals' level, between 0 and 1.",
    "seed": "A whole number. The same seed gives the same samples.",
    "robust": "Use the sandwich covariance, which holds also where the model is wrong.",
    "covariates": "For a model with a formula: a data frame, or a dict of numbers or columns.",
    "start": "Starting values for some or all parameters. By default they come from the data.",
    "max_iterations": "After this many the solver stops, with the status ITERATION_LIMIT. At most "
    "100,000.",
    "hypothesis": "A list of names that equal `value`; or a dict of null values, such as "
    '{"shape1": 1, "shape2": "shape1"}; or a list of contrasts that equal `value`, such as '
    '[{"b1[age]": 1, "b2[age]": -1}].',
    "value": "What the names or contrasts equal under the null: one number, or one for each.",
}
