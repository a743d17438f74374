"""An object store that fails, goes silent or goes away."""

import signal
import threading
import time

import pytest

from testbed.system import free_port
from tests.data.test_overlapping_runs import FORMATS, ids, publishes
from tests.support.faults import intercepted, tapped
from tests.support.project import at, put


@pytest.fixture
def copy(sync, lake):
    put(lake, "p/t/0.parquet", {"id": [1]})
    return lambda server, format_="parquet", **connection: sync(
        at(lake), at(server, format=format_, connection=connection)
    )


def failing_for(seconds):
    started = []

    def answer(*_):
        started.append(time.monotonic())
        return 503 if started[-1] - started[0] < seconds else None

    return answer


@pytest.mark.parametrize("seconds", [5, pytest.param(120, marks=pytest.mark.soak)])
def test_an_outage_is_waited_out(copy, s3, tmp_path, seconds):
    with intercepted(s3, failing_for(seconds)) as near:
        assert copy(near).succeeds()["rows"] == 1
    assert ids(s3, "p/t", "parquet", tmp_path) == [1]


@pytest.mark.soak
def test_a_longer_outage_is_named(copy, s3):
    with intercepted(s3, lambda *_: 503) as near:
        error = copy(near).fails()
    assert "unavailable for two minutes" in error and "endpoint" not in error


def test_a_wrong_endpoint_or_key_is_not_waited_for(copy, s3):
    error = copy(s3, endpoint=f"http://127.0.0.1:{free_port()}").fails()
    assert "check the Store's endpoint" in error and "two minutes" not in error
    error = copy(s3, secretAccessKey="wrong").fails()
    assert "check the Store's credentials" in error and "retries" not in error


@pytest.mark.parametrize(
    "matches",
    [lambda *_: True, pytest.param(publishes, marks=pytest.mark.soak)],
    ids=["reading", "committing"],
)
def test_a_signal_ends_the_wait(copy, s3, matches):
    refused = threading.Event()
    with intercepted(s3, lambda *it: matches(*it) and (refused.set() or 503)) as near:
        process = (package := copy(near)).start()
        assert refused.wait(60)
        process.send_signal(signal.SIGTERM)
        assert "stopped by a signal" in package.fails(process)


@pytest.mark.soak
@pytest.mark.parametrize("marker", [b"GET /", b"?uploads", b"partNumber", b"<ListBucketResult"])
def test_a_request_whose_connection_goes_silent_is_sent_again(copy, s3, tmp_path, marker):
    silenced, ended = threading.Event(), threading.Event()

    def silence(data, _):
        if marker in data and not silenced.is_set():
            silenced.set()
            ended.wait(200)

    with tapped(s3, silence) as near:
        copy(near).succeeds()
        ended.set()
    assert silenced.is_set() and ids(s3, "p/t", "parquet", tmp_path) == [1]


@pytest.mark.parametrize("format_", FORMATS)
@pytest.mark.parametrize("stays_away", [False, True], ids=["back", "gone"])
def test_a_commit_with_no_answer_is_found_or_said_to_be_unknown(
    copy, s3, tmp_path, format_, stays_away
):
    taken = []

    def go_away(*request):
        if taken:
            return 503 if stays_away else None
        if publishes(*request):
            taken.append(request)
            return lambda: 503

    with intercepted(s3, go_away) as near:
        result = copy(near, format_, max_retries=0).run()
    assert ids(s3, "p/t", format_, tmp_path) == [1]
    if stays_away:
        assert "it is not known whether the commit took effect" in result["error"]
    else:
        assert result["phase"] == "Succeeded"
