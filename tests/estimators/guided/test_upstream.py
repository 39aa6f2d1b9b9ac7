import torch

from benchmarks.large_calibration import generate
from torchfv.engine.factory import make_engine
from torchfv.estimators.burn_in import settle
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.teacher import Teacher
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime
from torchfv.threads import one_thread


@one_thread()
@torch.no_grad()
def test_terms_far_down_a_line_are_not_dismissed_while_their_means_jump():
    """The first of four targets is the easiest to learn, and has under 2% of the probability."""
    line, runtime = generate(2011).system, Runtime()
    engine = make_engine(line, AcceptAll(line), runtime)
    teacher = Teacher.in_steady_state(engine, runtime, settle(engine, runtime, None), Guidance(None, True))
    erratic = 0
    for _ in range(15):
        teacher.teach(0.1, lasting=True)
        erratic += teacher.terms.erratic[1:].any()
    assert erratic and not teacher.lessons.retired
