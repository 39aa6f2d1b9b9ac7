import numpy as np
import torch

from benchmarks.large_systems.gaussian import Linear
from torchfv.engine.factory import make_engine
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.teacher import Teacher
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime


@torch.no_grad()
def test_a_plane_that_has_lost_its_side_of_a_limit_takes_it_back_from_its_partner():
    system = Linear(0.8 * np.eye(2), 0.6 * np.eye(2), np.array([1.0, 0.0]), 5.0, True, False, True)
    runtime = Runtime(threads=1)
    engine, typical = make_engine(system, AcceptAll(system), runtime), runtime.rng.normal(size=(2, 1024))
    teacher = Teacher(engine, runtime, typical, 32, None, Guidance(None, True))
    for _ in range(5):
        teacher.teach(0.1)
    value = teacher.value
    value.plane_shares[:2] = torch.tensor([1e-4, 1.0])
    value.circuit.place(0, torch.tensor([0.0, 1.0]).double(), 30.0, new=False)
    value.coefficients[0, :-1, :, 0] -= 30
    for _ in range(3):
        teacher.teach(0.1)
    sides = value.circuit.normals[: value.used, 0].sign()
    assert min(float(value.plane_shares[: value.used] @ (sides == side).double()) for side in (-1, 1)) > 0.2
