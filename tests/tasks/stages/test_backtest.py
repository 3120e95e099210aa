"""The backtest loop: state passing, checkpoints, error isolation and concurrency."""

import threading

import pytest

from tasks.stages.backtest import Simulator, simulate_stages


class SumSimulator(Simulator):
    """Accumulate the steps. A step in `failing_steps` raises."""

    unit = "steps"

    def __init__(self, failing_steps=()):
        self.failing_steps = failing_steps
        self.checkpoints = {}
        self.simulated_steps = []

    def simulate_step(self, step, previous):
        self.simulated_steps.append(step)
        if step in self.failing_steps:
            raise ValueError(f"step={step}")
        return (previous or 0) + step

    def load_checkpoint(self, step):
        return self.checkpoints.get(step)

    def save_checkpoint(self, step, result):
        self.checkpoints[step] = result


def test_interrupted_backtest_resumes_from_last_checkpoint():
    simulator = SumSimulator(failing_steps=[3])
    with pytest.raises(ValueError, match="step=3"):
        simulate_stages(simulator, [1, 2, 3, 4])
    simulator.failing_steps = ()
    assert simulate_stages(simulator, [1, 2, 3, 4]) == [1, 3, 6, 10]
    assert simulator.simulated_steps == [1, 2, 3, 3, 4]


def test_handled_error_reaches_next_step_and_has_no_checkpoint():
    simulator = SumSimulator(failing_steps=[2])
    simulator.handle_error = lambda step, error: -100
    assert simulate_stages(simulator, [1, 2, 3]) == [1, -100, -97]
    assert list(simulator.checkpoints) == [1, 3]


def test_independent_steps_run_concurrently_without_state():
    barrier = threading.Barrier(2, timeout=30)

    class BarrierSimulator(SumSimulator):
        def simulate_step(self, step, previous):
            barrier.wait()
            return super().simulate_step(step, previous)

    assert simulate_stages(BarrierSimulator(), [1, 2, 3, 4], concurrency=2) == [1, 2, 3, 4]
