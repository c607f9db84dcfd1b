"""Count errors against a reference."""

import argparse
import json

from calibrator import evaluation
from calibrator.evaluation.result import format_evaluation


def evaluate(args: argparse.Namespace) -> int:
    options = {
        name: getattr(args, name) for name in ("reference", "per_read", "dataset", "flow_order", "key")
    }
    result = evaluation.evaluate(*args.reads, **options)
    print(json.dumps(result.to_dict(), indent=2) if args.json else format_evaluation(result))
    return 0
