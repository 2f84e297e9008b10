"""A classifier's `Plan` as bytes, so that every chunk of a job follows the same one."""

import io
import json
from dataclasses import asdict

import numpy as np

from prosknn.classifier.class_rule import model_arrays, saved_model
from prosknn.errors import ModelError
from prosknn.estimators.certificate import Certificate
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.plan import Answers, Plan
from prosknn.estimators.traces import Looks
from prosknn.storage.npy import unpack

_FORMAT_VERSION = 2  # which added the looks' precisions and leniency, and to the certificate


def plan_to_bytes(plan: Plan) -> bytes:
    metadata = {"version": _FORMAT_VERSION, "certificate": asdict(plan.certificate), "rows": plan.rows_per_query}
    arrays = {"facts": np.array(json.dumps(metadata)), "threshold": np.array(plan.threshold)}
    sample = [plan.sampled, plan.sample.answers, plan.sample.leaves_visited, plan.sample.rows_scanned]
    arrays |= {
        "sample": np.array(sample, np.int64),
        **(model_arrays(plan.model) if isinstance(plan.model, ClassModel) else {}),
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def plan_from_bytes(data: bytes) -> Plan:
    try:
        arrays = unpack(data)
        metadata = json.loads(arrays["facts"].item())
        if metadata["version"] > _FORMAT_VERSION:
            raise ValueError("a newer release of prosknn wrote it")
        class_model = None
        if (moments := arrays.get("moments")) is not None:
            looks = Looks(moments, arrays["precisions"]) if metadata["version"] > 1 else Looks.exact(moments)
            class_model = saved_model(looks, arrays["slopes"], arrays["intercepts"], arrays.get("leniency"))
        certificate, (sampled, labels, visited, scanned) = Certificate(**metadata["certificate"]), arrays["sample"]
        sample = Answers.empty(len(sampled))._replace(answers=labels, leaves_visited=visited, rows_scanned=scanned)
        return Plan(certificate, metadata["rows"], class_model, float(arrays["threshold"]), sampled, sample)
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"The saved stopping rule cannot be read: {error}") from None
