"""Fits from several threads, after a fork, in another process, and under Ctrl-C."""

import io
import multiprocessing
import pickle
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from model_table import MODELS, TIMES, cohort, every_model, numbers, reference

import recurx as rx
from recurx._core.threads import CHUNK

#: Long enough for a busy machine; only a hang comes near it.
TIMEOUT = 300


def answers(result):
    """The numbers, and whatever else a result works out on demand."""
    found = [numbers(result)]
    if hasattr(result, "baseline"):
        found.append(result.baseline(TIMES).select_dtypes("number"))
    if hasattr(result, "residuals"):
        found.append(result.residuals("score") if "v" in result.params else result.residuals())
    return np.concatenate([np.asarray(each, float).ravel() for each in found])


@every_model()
def test_threads_share_data_and_a_result(model):
    data, together = cohort().data(), threading.Barrier(2)
    shared = model(data)

    def work(n_threads):
        together.wait(TIMEOUT)
        return answers(shared), answers(model(data, n_threads=n_threads))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(work, [1, 3]))
    finally:
        sys.setswitchinterval(interval)
    expected = answers(reference(model))
    np.testing.assert_array_equal(found, np.broadcast_to(expected, (2, 2, len(expected))))


@pytest.fixture(scope="module")
def large():
    """Data of several chunks, so that the thread pool starts."""
    data = cohort(n=CHUNK // 2)._replace(changes=None, visits=None).data()
    assert data.n_events > CHUNK
    return data


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fits_after_a_fork(large):
    context, data = multiprocessing.get_context("fork"), cohort().data()
    receiver, sender = context.Pipe(duplex=False)
    expected = [numbers(reference(model)) for model in MODELS]
    expected.append(numbers(rx.proportional_rates(large, "x", event_strata=3, n_threads=2)))

    def refit():
        fits = [model(data, n_threads=2) for model in MODELS]
        fits.append(rx.proportional_rates(large, "x", event_strata=3, n_threads=2))
        sender.send([numbers(fit) for fit in fits])

    child = context.Process(target=refit, daemon=True)
    child.start()
    sender.close()
    try:
        assert receiver.poll(TIMEOUT)
        np.testing.assert_equal(receiver.recv(), expected)
    finally:
        child.kill()
        child.join()


@pytest.fixture(scope="module")
def other_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda *call: pool.submit(*call).result(TIMEOUT)


@every_model()
def test_data_and_results_travel_between_processes(model, other_process):
    data, expected = cohort().data(), reference(model)
    returned = other_process(model, data)
    np.testing.assert_array_equal(answers(returned), answers(expected))
    assert other_process(str, expected) == str(expected)


def at_odd_addresses(value):
    """As Dask sends it: each array is rebuilt wherever its bytes lie in the message."""
    buffers = []
    message = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(message, buffers=[memoryview(bytearray(1) + b.raw())[1:] for b in buffers])


def misaligned(value):
    """The arrays that a kernel could not read, but for those in the objects of pandas."""
    found = []

    class Search(pickle.Pickler):
        def persistent_id(self, item):
            if isinstance(item, np.ndarray) and not item.flags.aligned:
                found.append(item)
            return type(item).__module__.startswith(("numpy", "pandas", "formulaic")) or None

    Search(io.BytesIO()).dump(value)
    return found


@every_model()
def test_arrays_that_arrive_misaligned_are_moved(model):
    assert misaligned(at_odd_addresses([np.ones(9)]))
    data, result = at_odd_addresses((cohort().data(), reference(model)))
    assert not misaligned((data, result))
    np.testing.assert_array_equal(answers(result), answers(reference(model)))
    np.testing.assert_array_equal(numbers(model(data)), numbers(reference(model)))


def test_formulas_episodes_and_errors_travel_too(other_process):
    data = cohort().data(washout=1, in_episode="drop")
    fit = other_process(rx.proportional_rates, data, "bs(x, df=3) + C(site)")
    expected, new = rx.proportional_rates(data, "bs(x, df=3) + C(site)"), {"x": 0.1, "site": "b"}
    assert fit.predict(new, TIMES).equals(expected.predict(new, TIMES))
    assert pickle.loads(other_process(pickle.dumps, data)).to_frame().equals(data.to_frame())
    with pytest.raises(rx.DataError, match="no column 'weight'"):
        other_process(rx.proportional_rates, data, "weight")


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends signals")
@every_model("variance")
def test_an_interrupt_ends_a_bootstrap_and_leaves_nothing_behind(model):
    data, expected, threads = cohort().data(), reference(model), set(threading.enumerate())
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            # It repeats, since Python discards an exception that is raised in a finaliser.
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.04, 1.0)
            model(data, variance="bootstrap", n_boot=10_000, seed=0, n_threads=2)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    left = set(threading.enumerate()) - threads
    assert not [thread for thread in left if thread.name.startswith("recurx")]
    np.testing.assert_array_equal(numbers(model(data)), numbers(expected))
