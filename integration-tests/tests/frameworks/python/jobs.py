"""A Celery task and an RQ job, with their workers, all on the database 1 of the socket in SOCKET."""

import os
import subprocess
import sys

import celery
import redis
import rq

SOCKET = os.environ["SOCKET"]
URL = f"redis+socket://{SOCKET}?virtual_host=1"
app = celery.Celery("jobs", broker=URL, backend=URL)


@app.task(name="add")
def add(a, b):
    return a + b


if __name__ == "__main__":
    here = os.path.dirname(__file__)
    command = [sys.executable, "-m", "celery", "-A", "jobs", "worker", "--pool", "solo"]
    with subprocess.Popen(command, cwd=here, stdout=sys.stderr) as worker:
        try:
            assert add.delay(2, 3).get(timeout=100) == 5
            assert app.control.ping(timeout=60, limit=1), "the worker does not hear broadcasts"
        finally:
            worker.terminate()

    job = rq.Queue(connection=redis.Redis(unix_socket_path=SOCKET, db=1)).enqueue("operator.mul", 2, 3)
    command = [sys.executable, "-m", "rq.cli", "worker", "--burst", "--url", f"unix://{SOCKET}?db=1"]
    subprocess.run(command, check=True, timeout=100, stdout=sys.stderr)
    assert (job.get_status(), job.return_value()) == ("finished", 6)
    print("passed")
