"""Run by release 0.2 in this folder, it stores formulas that are refused or read otherwise."""

import json
import warnings
from pathlib import Path

import numpy as np

import jaxbiv as jb

warnings.simplefilter("ignore")
ROWS = np.arange(30)
COVARIATES = {
    "age": 20.0 + ROWS * 7 % 30,
    "a": ROWS % 3 - 0.5,
    "b": ROWS % 2 - 0.5,
    "k": ROWS % 4,
    "region": np.array(["North", "north", "South"])[ROWS // 2 % 3],
}
FORMULAS = {
    "notation": ("age - 50 + age^2 + 2:a - 1", "region + I(k > 1 & (b > 0))"),
    "conditions": ("I((a > 0) + (b > 0))", "I(-(a > 0)) + I(k & 2)"),
    "order": ("I(age.cumsum())", "age - 50"),
}
expected = {}
data = jb.Pairs.complete((1 + ROWS * 7 % 24) / 8, (1 + ROWS * 11 % 24) / 16, COVARIATES)
for name, formula in FORMULAS.items():
    fit = jb.fit(jb.model("independent", "exponential", formula=formula), data)
    fit.save(f"{name}.json")
    table = fit.predict("joint_survival", COVARIATES, t1=1.0, t2=0.5)
    expected[name] = table["estimate"].tolist()[:6]

model = jb.model("independent", "exponential", formula=("I((a > 0) + (b > 0))", "a - 50"))
truth = {"rate1": 1, "rate2": 1, "b1[I((a > 0) + (b > 0))]": 0.5, "b2[a]": 0.5}
covariates = {"a": "normal(0, 1)", "b": "normal(0, 1)"}
study = jb.study(model, truth, 20, replicates=2, covariates=covariates, out="study")
expected["sample"] = study.sample(0, 1).lower1.tolist()
expected["bias"] = study.summary()["bias"].tolist()
Path("expected.json").write_text(json.dumps(expected))
