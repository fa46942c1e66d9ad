"""However a job is shared out, stopped or resumed, its result is the same to the last bit."""

import functools
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax.cli.cluster import executor_at
from epijax.runtime.checkpoint import fingerprint
from epijax.runtime.jobs import run_tasks
from tests.cluster import cluster  # noqa: F401

MODEL = ej.models.SIR(beta=0.3, gamma=0.1, population=1000, initial={"I": 5})
ROWS = {"beta": np.random.default_rng(0).uniform(0.1, 0.4, 3000)}
ROOT = Path(__file__).parents[3]


def sweep(**options):
    return ej.sweep(MODEL, ROWS, 20, keep=["I"], **options)["I"]


def stochastic_runs(**options):
    return ej.simulate_stochastic(MODEL, 20, runs=50, method="exact", seed=3, keep=["I"], **options)["I"]


class Recording(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        return super().submit(*arguments)


class KillsAWorker(Executor):
    """Runs tasks on Dask. The worker that first takes the third one dies in it."""

    def __init__(self, client, marker):
        self.inner, self.marker, self.submitted = client.get_executor(pure=False), marker, 0

    def submit(self, function, task):
        def die_once(marker, task):
            if not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return function(task)

        self.submitted += 1
        return self.inner.submit(functools.partial(die_once, self.marker) if self.submitted == 3 else function, task)


@pytest.mark.parametrize("chunk", [7, 1000, 10**6])
def test_the_chunk_changes_nothing(chunk):
    np.testing.assert_array_equal(sweep(chunk=chunk), sweep())
    np.testing.assert_array_equal(stochastic_runs(chunk=chunk), stochastic_runs())


@pytest.mark.slow
def test_dask_gives_the_same_results_even_if_a_worker_is_killed(cluster, tmp_path):  # noqa: F811
    killer = KillsAWorker(cluster.client, tmp_path / "died")
    np.testing.assert_array_equal(sweep(chunk=300, executor=killer), sweep())
    assert killer.marker.exists() and killer.submitted == 10
    with executor_at(cluster.address) as executor:
        np.testing.assert_array_equal(stochastic_runs(chunk=50, executor=executor), stochastic_runs())
    uncertain = ej.with_parameters(MODEL, {"beta": dist.Uniform(0.1, 0.3)})
    options = {"outputs": {"peak": lambda run: run["I"].max()}, "keep": ["I"], "draws": 100}
    here, there = (ej.propagate(uncertain, 20, executor=executor, **options) for executor in (None, cluster.client))
    np.testing.assert_array_equal(there["peak"], here["peak"])
    pd.testing.assert_frame_equal(there.band("I"), here.band("I"), check_exact=True)


def test_the_test_cluster_listens_on_loopback_only(cluster):  # noqa: F811
    import psutil

    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [link for process in processes for link in process.net_connections() if link.status == "LISTEN"]
    assert {link.laddr.ip for link in listening} == {"127.0.0.1"}


def test_a_scheduler_that_does_not_answer_is_bad_input():
    pytest.importorskip("distributed")
    with socket.socket() as closed:  # bound here, but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ej.InputError, match="no Dask scheduler answered"), executor_at(address, timeout=0.2):
            pass


KILLED_ON_THREE_DEVICES = """
import json, os, signal, sys
import epijax, jax
from epijax.runtime.checkpoint import Checkpoint, fingerprint
from epijax.solve.batches import batch
from tests.solve.batches.test_sharing import sweep, with_priors

devices, saved, solve_pieces, save = set(), [], batch.solve_pieces, Checkpoint.save

def note_device(*arguments):
    for first, count, solved in solve_pieces(*arguments):
        devices.update(device.id for device in solved.error.devices())
        yield first, count, solved

def save_then_die(self, index, result):
    save(self, index, result)
    saved.append(index)
    if len(saved) >= 4 and len(devices) == 3 or len(saved) == 19:
        print(json.dumps({"devices": sorted(devices), "print": fingerprint(with_priors())}), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

batch.solve_pieces, Checkpoint.save = note_device, save_then_die
sweep(chunk=150, checkpoint=sys.argv[1])
"""


def with_priors():
    return ej.with_parameters(MODEL, {"beta": dist.TruncatedNormal(0.3, 0.1, low=0), "gamma": lambda t: 0.1 + 0 * t})


@pytest.mark.slow
def test_a_job_killed_on_three_devices_resumes_on_one(tmp_path):
    command = [sys.executable, "-c", KILLED_ON_THREE_DEVICES, str(tmp_path)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    killed = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert json.loads(killed.stdout) == {"devices": [0, 1, 2], "print": fingerprint(with_priors())}
    finished = sorted(tmp_path.glob("task-*.npz"))
    finished[0].write_bytes(finished[0].read_bytes()[:1000])  # as a failing disk might leave it
    with Recording(1) as pool:
        np.testing.assert_array_equal(sweep(chunk=150, checkpoint=tmp_path, executor=pool), sweep())
    assert pool.submitted == 20 - len(finished) + 1


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"model": ej.with_parameters(MODEL, {"gamma": 0.11})}, "model"),
        ({"values": {"beta": np.append(ROWS["beta"][:-1], 0.2)}}, "values"),
        ({"until": 21}, "times"),
        ({"keep": ["S"]}, "keep"),
        ({"chunk": 4000}, "chunk"),
    ],
)
def test_a_checkpoint_refuses_other_inputs(change, name, tmp_path):
    arguments = {"model": MODEL, "values": ROWS, "until": 20, "keep": ["I"], "checkpoint": tmp_path}
    ej.sweep(**arguments)
    with pytest.raises(ej.InputError, match=rf"other inputs \(changed: {name}\)"):
        ej.sweep(**arguments | change)


@pytest.mark.parametrize(("text", "message"), [('{"format": 2}', "has format 2"), ("[", "not the record")])
def test_a_checkpoint_refuses_a_record_that_it_cannot_read(text, message, tmp_path):
    (tmp_path / "job.json").write_text(text)
    with pytest.raises(ej.InputError, match=message):
        sweep(checkpoint=tmp_path)


def test_a_fingerprint_sees_code_and_the_variables_that_it_reads():
    def model_with(factor):
        class Mine(ej.Model):
            compartments = ("S", "I")

            def flows(self, t, y):
                return {"infection": ej.Infection("S", "I", factor * y["S"])}

        return Mine()

    assert fingerprint(model_with(1.0)) == fingerprint(model_with(1.0)) != fingerprint(model_with(2.0))
    assert fingerprint(lambda t: t + 1) != fingerprint(lambda t: t - 1)
    assert fingerprint(pd.Series([1.0], index=[0])) != fingerprint(pd.Series([1.0], index=[1]))


def test_tasks_that_finished_before_an_error_are_kept(tmp_path):
    calls = []

    def work(number):
        calls.append(number)
        if calls == [0, 1, 2]:
            raise RuntimeError("stopped")
        return {"number": number, "parts": (np.arange(number), "text", None)}

    with pytest.raises(RuntimeError, match="stopped"):
        list(run_tasks(work, range(4), checkpoint=tmp_path))
    results = list(run_tasks(work, range(4), checkpoint=tmp_path))
    assert calls == [0, 1, 2, 2, 3]
    np.testing.assert_equal(results, [{"number": n, "parts": (np.arange(n), "text", None)} for n in range(4)])
