"""Fit the error model to problems with known answers, and judge it on others.

python -m benchmarks.errors {fit,judge,ablate} [spacetime] [static] [marching]

fit      runs the trials that build/errors/ lacks, and rewrites the constants in fenicsbary/methods/error_model.py
judge    runs other trials with those constants, and fails if their stated errors miss the target
ablate   prints what each constant is worth on the trials of the fit

Delete build/errors/ after a change to a solver, to a family, or to how an indicator is measured.
"""

import argparse
import sys
from pathlib import Path

from fenicsbary.methods import error_model
from fenicsbary.methods.error_model import FITTED

from .families import CACHE
from .fit import ablation, fitted, rewrite
from .records import collected
from .trials import trials
from .verdict import Verdict, report

# The values of `method` that share their constants, and how many rounds of trials fit them and judge them.
GROUPS = {"spacetime": (("fast", "paper"), 10, 4), "static": (("static",), 20, 10), "marching": (("marching",), 16, 8)}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("action", choices=["fit", "judge", "ablate"])
parser.add_argument("groups", nargs="*", choices=list(GROUPS))
parser.add_argument("--first", type=int, default=1000, help="the first round to judge on; raise it for fresh seeds")
arguments = parser.parse_args()
if arguments.first < max(rounds for _, rounds, _ in GROUPS.values()):
    parser.error("--first names a round of the fit")

model, records = FITTED, []
for group in arguments.groups or GROUPS:
    methods, fitting, judging = GROUPS[group]
    if arguments.action == "judge":
        # The stated errors steer a run, so only runs with today's constants can judge them.
        (file := CACHE / f"judged-{group}.jsonl").unlink(missing_ok=True)
        unseen = trials(range(arguments.first, arguments.first + judging), methods)
        records += collected([trial for trial in unseen if trial.part == "total"], file)
    else:
        records += (own := collected(trials(range(fitting), methods), CACHE / f"fitted-{group}.jsonl"))
        model = fitted(model, own) if arguments.action == "fit" else model

if arguments.action == "fit":
    rewrite(Path(error_model.__file__), model)
for line in (ablation if arguments.action == "ablate" else report)(model, records):
    print(line, flush=True)
if arguments.action == "judge" and not Verdict.of(model, records).meets_target:
    sys.exit("The target is missed: 19 of 20 should hold, and none be under a third of the true error.")
