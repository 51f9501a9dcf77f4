"""What every result says about itself."""

import json
from typing import Any

import numpy as np

import queuesweep
from queuesweep.engine.plan import Plan

FORMAT_VERSION = 1


def global_attrs(plan: Plan) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.11",
        "model": plan.model.name,
        "method": plan.model.method,
        "study": json.dumps(plan.record, ensure_ascii=False),
        "queuesweep_version": queuesweep.__version__,
        "format_version": np.int32(FORMAT_VERSION),
    }
